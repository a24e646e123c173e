"""Stage 2: write the density as C·exp(g·f)·phi(h²), where it has that form."""
