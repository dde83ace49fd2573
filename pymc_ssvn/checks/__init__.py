"""Signs that a chain's draws cannot be trusted, one kind to a file.

A check is given draws, and perhaps the target. It knows nothing of the method that made them, and
returns what it finds wrong, with the axis on which that shows most.
"""
