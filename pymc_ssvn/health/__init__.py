"""Signs that a chain's draws cannot be trusted, whatever moves made them. See `watch.py`."""
