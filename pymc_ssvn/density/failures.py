"""What becomes of an exception from a model's own code."""

from typing import NamedTuple

import numpy as np

from pymc_ssvn.core.interface import Array

INFINITE = "a logp of +inf"


class BadFunctionError(ValueError):
    """A user's function does not keep to its contract, which no position excuses."""


class Failure(NamedTuple):
    """An exception of the model's, in a form that any worker can send back."""

    position: Array
    summary: str

    @property
    def is_numerical(self) -> bool:
        """Whether it is the kind that a wild proposal causes, which ends no run."""
        return self.summary.startswith(("LinAlgError", INFINITE)) or "infs or NaNs" in self.summary


Failures = list[Failure] | None  # with None, an exception is raised and not listed


def note_failure(error: Exception, position: Array, failures: Failures) -> None:
    """List the exception, or raise it if there is no list."""
    reraise_interrupt(error)
    if isinstance(error, BadFunctionError):
        raise error
    kind = np.linalg.LinAlgError if isinstance(error, np.linalg.LinAlgError) else type(error)
    failure = Failure(position, f"{kind.__name__}: {error}".splitlines()[0])
    if failures is not None:
        failures.append(failure)
    elif not failure.is_numerical:
        raise error


def reraise_interrupt(error: BaseException | None) -> None:
    """Raise Ctrl-C again, which comes out of Numba's code as the cause of a `SystemError`."""
    while error is not None:
        if isinstance(error, KeyboardInterrupt | SystemExit):
            raise error from None
        error = error.__cause__ or (error.__context__ if type(error) is SystemError else None)
