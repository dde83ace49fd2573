"""What becomes of an exception from a model's own code."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_ssvn.core.interface import Array


class Failure(NamedTuple):
    """In a form that any worker can send back."""

    position: Array
    summary: str


Context = Sequence[np.ndarray]  # the values of the variables that other step methods own
Failures = list[Failure] | None  # with None, an exception is raised and not listed
Evaluator = Callable[[Array, Context, Failures], list[Array]]


def note_failure(error: Exception, position: Array, failures: Failures) -> None:
    """A matrix that a wild proposal ruined is no fault of the model, and is not listed."""
    reraise_interrupt(error)
    if isinstance(error, np.linalg.LinAlgError) or "infs or NaNs" in str(error):
        return
    if failures is None:
        raise error
    failures.append(Failure(position, f"{type(error).__name__}: {error}".splitlines()[0]))


def reraise_interrupt(error: BaseException | None) -> None:
    """Inside Numba's code, Ctrl-C comes out as the cause of a `SystemError`."""
    while error is not None:
        if isinstance(error, KeyboardInterrupt | SystemExit):
            raise error from None
        error = error.__cause__ or (error.__context__ if type(error) is SystemError else None)
