"""One measure of what a call of the model costs, which sizes the batches and the search.

The unit is about a nanosecond of one core. It is counted from the graph and never timed, as a seed
must fix the draws. A factor of three is close enough.
"""

from typing import NamedTuple

SECOND = 1e9
NUMPY_CALL = 1000  # the overhead of one, however small its arrays
COMPILED_CALL = 10 * NUMPY_CALL  # the overhead, for each point, of that or of an Op's own code
OPAQUE = SECOND / 100  # a call of code that cannot be seen into is taken to be costly
COSTLY = SECOND / 10_000  # for a point: from here on, the model outweighs the sampler's algebra
UNNOTICED = 1.5 * SECOND  # which a user hardly notices beside the rest of `pm.sample`


class Cost(NamedTuple):
    """The cost of a batch is `call`, and `point` more for each of its rows."""

    call: float
    point: float

    def of(self, n_points: float, n_calls: float = 1) -> float:
        return n_calls * self.call + n_points * self.point


CHEAP = Cost(20 * NUMPY_CALL, NUMPY_CALL)  # suits any small model
