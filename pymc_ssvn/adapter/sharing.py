"""One warm-up for all the chains of a run, whichever processes they are in.

PyMC spawns the chains' generators from one parent, so a stream derived from that parent is the
same in every chain. The first chain to arrive warms up, and leaves the result for the others.
"""

import hashlib
import io
import os
import pickle
import shutil
import tempfile
import weakref
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from pymc_ssvn.core.interface import Array
from pymc_ssvn.model.target import ModelTarget
from pymc_ssvn.sampler.sampler import WarmedUp

SHARED_STREAM = 2**31 - 1  # a spawn key that no chain has
TOLD = "told"  # a file that says that the folder is cleared for each run


def warm_up_seed(
    rng: np.random.Generator, start: Array, shared: bool
) -> tuple[np.random.SeedSequence, int]:
    """A seed for warm-up, and the number of this chain among its siblings.

    The start is part of the seed, so that chains with their own `initvals` search independently.
    """
    own = np.random.SeedSequence(rng.integers(2**63, size=2))
    seed = rng.bit_generator.seed_seq
    if not (isinstance(seed, np.random.SeedSequence) and seed.spawn_key):
        return own, 0
    if not shared:  # a compound step has spawned again
        return own, seed.spawn_key[0]
    place = int.from_bytes(hashlib.blake2b(start.tobytes(), digest_size=8).digest())
    parent = (*seed.spawn_key[:-1], SHARED_STREAM, place)
    return np.random.SeedSequence(seed.entropy, spawn_key=parent), seed.spawn_key[-1]


class SharedWarmUp:
    """Hands one chain's warm-up to the others. Their processes meet in `folder`, if any."""

    target: ModelTarget

    def __init__(self) -> None:
        self.folder: Path | None = None
        self._is_told_of_runs = False
        self._last: tuple[str, set[int], bytes] | None = None  # its key, its chains and its result
        with suppress(OSError):
            self.folder = Path(tempfile.mkdtemp(prefix="ssvn-"))
            weakref.finalize(self, _remove, self.folder, os.getpid())

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": None}

    def new_run(self) -> None:
        """Forget the last run's warm-up, as a black box may have changed since.

        Unless PyMC has this called, nothing is reused.
        """
        self._last, self._is_told_of_runs = None, True
        if self.folder is not None and self.folder.is_dir():
            for path in self.folder.glob("*.warm"):
                path.unlink(missing_ok=True)
            with suppress(OSError):  # the chains' processes copied this object before it was told
                (self.folder / TOLD).touch()

    def reuse_or_run(
        self, seed: np.random.SeedSequence, chain: int, meets: bool, warm_up: Callable[[], WarmedUp]
    ) -> WarmedUp:
        """Take another chain's warm-up, or run it.

        With `meets`, other processes may want the same warm-up.
        """
        key = seed.generate_state(4).tobytes().hex() + self.target.backend.fingerprint
        if meets or not self._is_told_of_runs:
            self._last = None
        if self._last is not None and self._last[0] == key and chain not in self._last[1]:
            self._last[1].add(chain)
            return self._taken(self._last[2])
        with ExitStack() as stack:
            path = None
            if meets and self.folder is not None and (self.folder / TOLD).exists():
                path = self.folder / f"{key}.warm"
                stack.enter_context(FileLock(path.with_suffix(".lock")).acquire(poll_interval=0.01))
            if path is not None and path.exists():
                stack.close()
                return self._taken(path.read_bytes())
            saved = self._dumps((warm_up(), self.target.lessons))
            self._last = key, {chain}, saved
            if path is not None:
                _write_whole(path, saved)
        return self._taken(saved)  # as the others get it, or the draws could differ

    def _taken(self, saved: bytes) -> WarmedUp:
        result, lessons = self._loads(saved)
        self.target.learn(lessons)
        return result

    def _dumps(self, value: Any) -> bytes:
        target, buffer = self.target, io.BytesIO()

        class WithoutTarget(pickle.Pickler):
            """Pickles a reference in place of the model, which each process has."""

            def persistent_id(self, value: Any) -> str | None:
                return "target" if value is target else None

        WithoutTarget(buffer, pickle.HIGHEST_PROTOCOL).dump(value)
        return buffer.getvalue()

    def _loads(self, saved: bytes) -> Any:
        target = self.target

        class WithTarget(pickle.Unpickler):
            """Puts this process's model in the place of that reference."""

            def persistent_load(self, name: str) -> ModelTarget:
                return target

        return WithTarget(io.BytesIO(saved)).load()


def _write_whole(path: Path, contents: bytes) -> None:
    """Write all or nothing. With nothing, the other chains warm up for themselves."""
    part = path.with_suffix(".part")
    with suppress(OSError):
        try:
            part.write_bytes(contents)
            part.replace(path)
        finally:
            part.unlink(missing_ok=True)


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)
