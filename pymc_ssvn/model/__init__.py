"""A PyMC model as batched logp, gradient and curvature. All PyTensor code lives here."""
