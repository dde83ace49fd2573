"""What it takes to be a step of `pm.sample`, which asks each chain for one draw at a time.

The chains may be in several processes, which share one warm-up and report to one progress bar.
Only `frame.py` looks into `pm.sample` itself, and the draws are right without it.
"""
