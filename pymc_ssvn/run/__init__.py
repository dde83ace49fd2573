"""The run loop: warms up, moves the walkers, checks their draws and attaches the statistics.

A `Run` gives `Record`s of consecutive draws. `sample` drives one to its end, and a library with a
loop of its own can take them one at a time.
"""
