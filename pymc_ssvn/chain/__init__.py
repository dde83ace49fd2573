"""The exact moves, and the chain that makes them."""
