"""Benchmarks. From the repository root, run `python -m benchmarks` or `benchmarks.<name>`."""
