"""Stage 1: read a declaration's text, names and ranges."""
