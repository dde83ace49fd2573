"""Laplace's method, for a large latent field that is nearly Gaussian given a few hyperparameters.

The approximation only shapes proposals and guides the search. It is a fixed function of the
hyperparameters, as the Metropolis test needs.
"""
