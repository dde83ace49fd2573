"""The chain that every method uses: a batch of walkers, and exact moves that advance them."""
