"""The paper's algebra: kernels, the Stein Hessian, its solvers and the flows.

Given particles with their gradients and curvatures, it returns their displacements. It keeps no
state between updates, and nothing here is corrected by a Metropolis test.
"""
