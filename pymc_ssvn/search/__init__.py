"""Finds the posterior's modes. NumPy and SciPy only."""
