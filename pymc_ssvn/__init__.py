"""Stochastic Stein variational Newton for PyMC."""

import logging

from pymc_ssvn.default import as_default
from pymc_ssvn.diagnosis import diagnose
from pymc_ssvn.discrepancy import mmd
from pymc_ssvn.evidence import log_evidence
from pymc_ssvn.likelihood import black_box
from pymc_ssvn.model import screen
from pymc_ssvn.particles import sample_particles
from pymc_ssvn.plots import plot_ensemble, plot_moments, plot_pp
from pymc_ssvn.step import SSVN
from pymc_ssvn.thinning import stein_thin

__version__ = "0.5.0"
__all__ = [
    "SSVN",
    "as_default",
    "black_box",
    "diagnose",
    "log_evidence",
    "mmd",
    "plot_ensemble",
    "plot_moments",
    "plot_pp",
    "sample_particles",
    "stein_thin",
]

# As PyMC does: speak up, unless the program has set up logging of its own.
if not logging.root.handlers:
    logging.getLogger(__name__).setLevel(logging.INFO)
    logging.getLogger(__name__).addHandler(logging.StreamHandler())
logging.getLogger(__name__).addFilter(screen.FILTER)
