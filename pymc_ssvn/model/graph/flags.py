"""Makes PyTensor's temporary flags safe when runs overlap in threads.

The flags are global, and `config.change_flags` restores the values that it found. Of two blocks
that overlap, the later finds the earlier's values, and would leave them set for good.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_lock = threading.RLock()
_open_blocks: dict[object, dict[str, Any]] = {}  # what each is to restore, from the earliest


@contextmanager
def change_flags(config: Any, **flags: Any) -> Iterator[None]:
    """As PyTensor's, but a block that ends out of turn leaves the restoring to the next."""
    block = object()
    try:
        with _lock:
            _open_blocks[block] = {name: getattr(config, name) for name in flags}
            for name, value in flags.items():
                setattr(config, name, value)
        yield
    finally:
        with _lock:
            _close(block, config)


def _close(block: object, config: Any) -> None:
    if block not in _open_blocks:  # a flag's name was wrong
        return
    later = list(_open_blocks.values())[list(_open_blocks).index(block) + 1 :]
    for name, value in _open_blocks.pop(block).items():
        if heirs := [saved for saved in later if name in saved]:
            heirs[0][name] = value
        else:
            setattr(config, name, value)
