"""The law of a new y, for any likelihood, when f is a mixture of Gaussians."""
