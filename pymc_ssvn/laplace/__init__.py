"""A Laplace approximation of many effects given a few scales, at the cost of its non-zeros."""
