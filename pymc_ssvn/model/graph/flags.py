"""Sets PyTensor's flags for a while, in one thread at a time.

The flags are global, and `config.change_flags` restores the values that it found. Of two blocks
that overlapped, the later would find the earlier's values, and leave them set for good.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pytensor import config
from pytensor.compile.mode import Mode

# These change no value. In Python they would only cost time.
PYTHON_MODE = Mode("py", "fast_run").excluding("fusion", "inplace", "BlasOpt")

_lock = threading.RLock()


@contextmanager
def without_compiler(**flags: Any) -> Iterator[None]:
    """Keep PyTensor from compiling C for each constant that it folds, as under PyMC 5."""
    with _lock, config.change_flags(cxx="", **flags):
        yield


def in_python() -> Any:
    """Run inner graphs in Python too. They go by the default mode, and are linked when called."""
    return without_compiler(mode=PYTHON_MODE)
