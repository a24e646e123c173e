"""Operators that update f with the parameters held, one file an algorithm."""
