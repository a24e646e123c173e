"""Schemes: what is held fixed while the parameters move, one file an algorithm."""
