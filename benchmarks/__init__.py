"""Benchmarks. Run them all with `python -m benchmarks`."""

import os

QUICK_FLAG = "SSVN_QUICK_BENCHMARKS"  # in the environment, so that subprocesses see it too
OWN_LOOP_FLAG = "SSVN_BENCHMARKS_BY_OWN_LOOP"

# Before NumPy loads, and inherited by subprocesses: every sampler gets one BLAS thread.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
