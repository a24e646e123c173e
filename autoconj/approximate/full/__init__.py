"""The parts of the methods that fit the full GP: cavi, laplace and ep."""
