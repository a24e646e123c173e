"""Saved results and checkpoints: the archive that holds them, and the checks on loading."""
