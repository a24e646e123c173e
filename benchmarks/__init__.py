"""Benchmarks. Run each as `python -m benchmarks.<name> --data DIR` from the project root."""
