"""Stage 6: total the density over y, to derive or check C."""
