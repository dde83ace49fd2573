"""Warm-up: from an evaluator and a starting point to a tuned plan of moves.

It searches for modes once, and then follows a fixed recipe to pick a method. The result depends
only on the seed, and serves any number of chains.
"""
