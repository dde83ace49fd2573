"""One measure of work, for every choice that needs to know what a call costs.

The unit is about a nanosecond of one core. It is counted from the graph and never timed, as a seed
must fix the draws. A factor of three is close enough.
"""

from typing import NamedTuple

SECOND = 1e9
OPAQUE = SECOND / 100  # a call of code that cannot be seen into is taken to be costly
NUMPY_CALL = 1000  # the overhead of one, however small its arrays
COMPILED_CALL = 10 * NUMPY_CALL  # the overhead of one, for each point
# Calls by NumPy that take as long as compiling. Both grow with the graph, so its size cancels.
COMPILATION = 36_000
# From its cache Numba compiles about nine times faster. Whether the cache is there or not, this
# threshold is within a factor of three of the best.
WORTH_COMPILING = COMPILATION // 3


class Cost(NamedTuple):
    """The work of a batch is `call`, and `point` more for each of its rows."""

    call: float
    point: float

    def of(self, n_points: float, n_calls: float = 1) -> float:
        return n_calls * self.call + n_points * self.point

    def serial(self, n_calls: float) -> float:
        """Of points that come one at a time, with a compiler if that costs less."""
        return self.of(n_calls, min(n_calls, COMPILATION))


class Meter:
    """What a gradient costs, and what the model has cost so far. This one suits any cheap model."""

    @property
    def cost(self) -> Cost:
        return Cost(20 * NUMPY_CALL, NUMPY_CALL)

    @property
    def spent(self) -> float:
        return 0.0

    def expect(self, n_calls: float) -> None:
        """Is told that so many calls will be made one at a time."""
