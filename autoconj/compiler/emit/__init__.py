"""Stage 7: print the JAX module, and check it against the formula as typed."""
