"""The augmented Gibbs sampler: `plan.py` lists the moves of a sweep, and `sweep.py` runs them."""
