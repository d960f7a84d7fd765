"""Measurements, all on simulated air. Run each as python -m benchmarks.NAME."""
