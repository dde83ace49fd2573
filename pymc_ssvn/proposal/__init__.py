"""The pool: an adaptive mixture of proposals, its components and how they are fitted."""
