"""Simulated scenes with a known truth, for the demo, `simulate`, the tests and the benchmarks."""
