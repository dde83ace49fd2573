"""Reads a PyMC model: its variables, its priors and the graph of its logp."""
