"""Operators that update parameters on the target a scheme gives them, one file an algorithm."""
