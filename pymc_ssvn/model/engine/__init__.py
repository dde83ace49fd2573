"""Evaluates a PyTensor graph at a batch of points: by NumPy if it can, or else by a compiler.

A graph has one input, a flat vector. Its `Function` takes a row of those for each point, and
returns each output with a first axis for the points.
"""
