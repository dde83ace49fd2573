"""Turns a tuned plan, or the paper's flow, into blocks of draws for one of PyMC's chains."""
