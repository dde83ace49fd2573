"""A released import path, kept for the programs that use it."""

from pymc_ssvn.discrepancy import mmd

__all__ = ["mmd"]
