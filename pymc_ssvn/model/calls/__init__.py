"""Makes and counts the calls of a model: here, on workers or from a checkpoint."""
