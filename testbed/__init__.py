"""Scenes with a known truth, and ways to score them, for the tests and benchmarks. It is not installed."""
