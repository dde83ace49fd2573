"""Joins the parts: warm-up, and then sampling."""
