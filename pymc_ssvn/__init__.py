"""Stochastic Stein variational Newton for PyMC."""

import logging
import sys

import pytensor

from pymc_ssvn import discrepancy
from pymc_ssvn.adapter import screen
from pymc_ssvn.default import as_default
from pymc_ssvn.diagnosis import diagnose
from pymc_ssvn.discrepancy import mmd
from pymc_ssvn.evidence import log_evidence
from pymc_ssvn.model.graph import flags
from pymc_ssvn.particles import sample_particles
from pymc_ssvn.plots import plot_ensemble, plot_moments, plot_pp
from pymc_ssvn.step import SSVN
from pymc_ssvn.thinning import stein_thin

__version__ = "0.4.0"
__all__ = [
    "SSVN",
    "as_default",
    "diagnose",
    "log_evidence",
    "mmd",
    "plot_ensemble",
    "plot_moments",
    "plot_pp",
    "sample_particles",
    "stein_thin",
]

# A released path to `mmd`.
diagnostics = sys.modules[f"{__name__}.diagnostics"] = discrepancy

# As PyMC does: speak up, unless the program has set up logging of its own.
if not logging.root.handlers:
    logging.getLogger(__name__).setLevel(logging.INFO)
    logging.getLogger(__name__).addHandler(logging.StreamHandler())
screen.install()
type(pytensor.config).change_flags = flags.change_flags
