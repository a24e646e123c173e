"""The tilted mixing law πφ(ω | c): direct samplers, and Laplace inversion for any other phi."""
