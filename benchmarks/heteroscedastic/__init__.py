"""Noise that varies with X: cavi on the motorcycle data, and svi beside GPflow on protein."""
