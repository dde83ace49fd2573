"""Hamiltonian Monte Carlo for a batch of walkers: its kernel and its tuning."""
