"""The paper's algebra: kernels, the Stein Hessian, its solvers and the flows. No PyMC here."""
