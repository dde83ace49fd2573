"""Joins the parts: warm-up, then sampling, and the health checks."""
