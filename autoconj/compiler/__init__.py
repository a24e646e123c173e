"""A declaration in, JAX source out; start at `pipeline.py`. Only this package imports SymPy."""
