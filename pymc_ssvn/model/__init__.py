"""The layer over PyMC. No other folder imports PyMC or PyTensor.

It makes a `Density` of a model (`density.py`, by `graph/` and `engine/`), and turns a run's records
into ArviZ data (`own_run.py`) or into the points that `pm.sample` asks for (`pm_sample/`). It never
alters a user's model.
"""
