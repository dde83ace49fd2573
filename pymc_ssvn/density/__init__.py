"""Turns a `Density`, which a modelling library supplies, into the `Target` that samplers use.

The `Evaluator` makes every call of the model. It counts each, takes missing derivatives by
differences, judges exceptions, audits the values, and uses any workers and checkpoint. None of
that changes a value, so a seed fixes the draws wherever the calls are made.
"""
