"""Small models that cover PyMC's distributions and transforms, and PyTensor's functions."""

from tests.model.graphs import distributions, far_out, functions, loops, settings
from tests.model.graphs.parts import CASES

__all__ = ["CASES", "distributions", "far_out", "functions", "loops", "settings"]
