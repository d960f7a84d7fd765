"""Scenes with a known truth, and ways to score them, for the tests and the benchmarks. It is not installed."""
