"""The three exact methods. Each has a `tuning.py`, with one function that warm-up calls:

    tune(problem, modes, rng, ...) -> Tuned

It learns from particles of its own, never from a chain, and returns a frozen plan of moves. A poor
plan costs speed alone, as each move satisfies detailed balance.
"""
