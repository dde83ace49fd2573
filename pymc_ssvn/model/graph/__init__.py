"""Reads a PyMC model: its variables, its priors and the graph of its logp.

It builds new graphs from copies, and evaluates none in bulk. What it guesses from a graph may cost
speed, and never changes the posterior.
"""
