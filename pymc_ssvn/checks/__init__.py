"""Signs that a chain's draws cannot be trusted, whatever method made them. See `monitor.py`."""
