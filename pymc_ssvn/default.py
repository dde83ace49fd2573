"""`as_default`: makes `SSVN` the step that PyMC assigns, also inside other libraries."""

import inspect
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from pymc.step_methods import NUTS, STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence
from pymc.step_methods.hmc.base_hmc import BaseHMC
from pytensor.graph.basic import Variable

from pymc_ssvn.model.graph.layout import own_step
from pymc_ssvn.model.pm_sample import frame
from pymc_ssvn.step import SSVN

_log = logging.getLogger("pymc_ssvn")

BOUND_TO_A_MODEL = {"vars", "model", "initial_point"}
# PyMC takes these bare only when it runs NUTS itself.
OPTIONS_OF_NUTS = {
    x for kind in (NUTS, BaseHMC) for x in inspect.signature(kind.__init__).parameters
}
OTHER_SAMPLER = (
    "pm.sample was called with nuts_sampler={name!r} inside `as_default`, so SSVN cannot be "
    'assigned. Pass nuts_sampler="pymc" to the library, or inference_method="pymc" to Bambi.'
)
UNUSED = (
    "SSVN was not used: nothing inside `as_default` let pm.sample choose a step method for a "
    "continuous variable. Was a `step` passed, or another way of fitting chosen?"
)
_innermost: ContextVar[type | None] = ContextVar("as_default", default=None)


class NotUsedWarning(UserWarning):
    """A block of `as_default` ended with no `SSVN` made."""


@contextmanager
def as_default(**options: Any) -> Iterator[None]:
    """Within this block, ``pm.sample`` gives the continuous variables to `SSVN`.

    Use it where a library builds the model and samples it for you. Discrete variables, and those
    with a step of their own, are assigned as usual. It warns if the block ends with `SSVN` unused.

    Parameters
    ----------
    **options
        Those of `SSVN`, but for `vars`, `model` and `initial_point`.

    Examples
    --------
    >>> with as_default(n_particles=48):
    ...     mmm.fit(X, y)
    """
    known = set(inspect.signature(SSVN.__init__).parameters) - BOUND_TO_A_MODEL - {"self"}
    if unknown := sorted(options.keys() - known):
        raise TypeError(f"`as_default` takes the options {sorted(known)}, and not {unknown}.")
    made = []

    class Assigned(BlockedStep):
        """What PyMC assigns in this block. Making one gives an `SSVN`."""

        # Libraries pass options under this name, and PyMC insists that some step takes them.
        name = "nuts"

        def __new__(
            cls, vars: Any, model: Any, initial_point: Any, compile_kwargs: Any, **for_nuts: Any
        ) -> Any:
            if for_nuts:
                _log.info(f"SSVN does not need the options {sorted(for_nuts)} of NUTS.")
            made.append(True)
            given = {"compile_kwargs": compile_kwargs} | options
            return SSVN(vars, model=model, initial_point=initial_point, **given)

        @staticmethod
        def competence(var: Variable, has_grad: bool) -> Competence:
            # A thread with no block of its own may be a library's worker, and takes any.
            if _innermost.get() not in (None, Assigned):
                return Competence.INCOMPATIBLE
            if SSVN.competence(var, has_grad) == Competence.INCOMPATIBLE or own_step(var):
                return Competence.INCOMPATIBLE
            if (call := frame.current_call()) and call.nuts_sampler not in (None, "pymc"):
                raise ValueError(OTHER_SAMPLER.format(name=call.nuts_sampler))
            frame.nest_options(OPTIONS_OF_NUTS, Assigned.name)
            return Competence.IDEAL

    STEP_METHODS.insert(0, Assigned)  # the first of equals is chosen
    outer = _innermost.set(Assigned)
    try:
        yield
    finally:
        _innermost.reset(outer)
        STEP_METHODS.remove(Assigned)
    if not made:
        warnings.warn(UNUSED, NotUsedWarning, stacklevel=3)
