"""Finds the modes, and joins them by mode jumps. NumPy and SciPy only."""
