"""`black_box`: a log likelihood that is written as a Python function."""

from collections.abc import Callable
from typing import Any

from pymc_ssvn.model import options
from pymc_ssvn.model.graph.black_box import BlackBox
from pymc_ssvn.model.graph.ops import USUAL_BATCH


def black_box(
    function: Callable[..., Any], *, vectorized: bool = False, max_batch: int = USUAL_BATCH
) -> Callable[..., Any]:
    """Wrap a function of NumPy arrays as a log likelihood for ``pm.Potential`` or ``CustomDist``.

    It needs no gradient. PyMC's other samplers that need none can run the same model.

    Parameters
    ----------
    function : callable
        Takes one array for each variable, and returns the whole log likelihood as one number.
        Return ``-inf`` for a point that is ruled out.
    vectorized : bool, default False
        If true, each array has a first axis for the points, also for a single point and for data,
        and `function` returns one number for each point. It is then taken to be cheap, and gets
        the wide search of any cheap model.
    max_batch : int, default 1024
        The most points in one vectorised call. Lower it to save memory, or to share a batch
        between workers.

    Returns
    -------
    callable
        Takes the model's variables, and returns the log likelihood as a PyTensor scalar.

    Examples
    --------
    >>> likelihood = black_box(lambda x: -((x - 3) ** 2).sum(axis=1) / 2, vectorized=True)
    >>> with pm.Model():
    ...     pm.Potential("fit", likelihood(pm.Uniform("x", -10, 10, shape=4)))
    ...     idata = pm.sample(step=SSVN())
    """
    if not callable(function):
        raise TypeError(f"`function` must be callable, not a {type(function).__name__}.")
    if not isinstance(vectorized, bool):
        raise TypeError(f"`vectorized` must be True or False, not {vectorized!r}.")
    options.check_count("max_batch", max_batch, least=1)
    op = BlackBox(function, max_batch if vectorized else None)

    def log_likelihood(*variables: Any) -> Any:  # `CustomDist` wants a plain function
        return op(*variables)

    return log_likelihood
