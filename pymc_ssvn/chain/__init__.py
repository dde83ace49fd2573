"""The one kind of chain that every method uses: a batch of walkers, and moves that advance them.

Each walker is a Markov chain of its own. A `Move` changes the walkers in place and leaves the
target invariant, and a `Plan` lists the moves that make a draw.
"""
