"""Conditioning through inducing points, and through nearby rows for what those miss.

This is the full-scale Vecchia approximation (Gyger, Furrer and Sigrist, 2025), on sites. The
algebra runs on the host: on matrices this small, LAPACK is three times as fast as XLA's batched
factorisations and solves, and nothing has to be compiled. JAX evaluates only the kernel and mean.
"""
