"""Reads what a run has stored."""
