"""Evaluates graphs at batches of points: with NumPy, or compiled where that pays."""
