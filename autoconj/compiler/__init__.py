"""A declaration in, JAX source out. The only package that imports SymPy."""
