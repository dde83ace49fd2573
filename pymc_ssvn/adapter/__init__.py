"""What the entry points need to speak PyMC: options, starting points, statistics and the screen."""
