"""Measurements, all on simulated data. Run each as python -m benchmarks.NAME."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the fmfix command does
