"""Laplace's method for a large latent field given a few hyperparameters: its kernel and tuning."""
