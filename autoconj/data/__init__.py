"""Checking and encoding user input; row blocks from memory, disk or Dask."""
