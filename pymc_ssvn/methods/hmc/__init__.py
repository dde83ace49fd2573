"""Hamiltonian Monte Carlo for a batch of walkers.

It is tuned in the main mode, and serves the others through their affine maps. Inside a trajectory
any fixed force will do. The test at its end uses the target's own logp.
"""
