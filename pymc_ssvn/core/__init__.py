"""What every part shares: the `Target` that samplers move on, small algebra, costs and troubles.

Everything is batched, with one row for each point, in the unconstrained space. A point with no
density has a logp of `-inf`, and a row of NaN costs no call of the model.
"""
