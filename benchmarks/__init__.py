"""Benchmarks. Run them all with `python -m benchmarks`."""

import os

# Before NumPy loads, and inherited by subprocesses: every sampler gets one BLAS thread.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
