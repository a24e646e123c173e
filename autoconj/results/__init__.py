"""Predictions, diagnostics, storage and plots."""
