"""What a result holds, and how it is read.

`schema.py` lists today's statistics, and `upgrade.py` alone knows the earlier formats. Everything
else reads a `Result`, which is in today's format however old its source is.
"""
