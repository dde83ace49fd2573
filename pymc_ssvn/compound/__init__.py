"""All that a compound step needs, in which other step methods move some variables between draws.

The target is then the posterior given those variables, so it changes. The chain has one walker,
its moves are tuned again while tuning lasts, and its checks span all the variables.
"""
