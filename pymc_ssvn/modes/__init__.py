"""Finds the modes, and joins them by mode jumps.

The search returns `Modes`, which nothing changes afterwards. What sampling then shows of them is a
`Weighing`. A guess may order the work here, and never discards a mode.
"""
