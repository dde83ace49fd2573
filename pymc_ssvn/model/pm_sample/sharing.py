"""One warm-up for all the chains of a run, whichever processes they are in.

PyMC spawns the chains' generators from one parent, so a stream derived from that parent is the
same in every chain. The first chain to arrive warms up, and leaves the result for the others.
"""

import hashlib
import os
import pickle
import shutil
import tempfile
import weakref
from collections.abc import Callable
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from pymc_ssvn.core.interface import Array
from pymc_ssvn.density.evaluator import Evaluator
from pymc_ssvn.warmup.warm_up import WarmedUp

SHARED_STREAM = 2**31 - 1  # a spawn key that no chain has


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
    """Hands one chain's warm-up to the others, through a temporary `folder`."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self.folder = evaluator, Path(tempfile.mkdtemp(prefix="ssvn-"))
        self._of_run = self.folder / "run"
        weakref.finalize(self, _remove, self.folder, os.getpid())

    def new_run(self) -> None:
        """Forget the last run's warm-up, as a black box may have changed since.

        Unless PyMC has this called, nothing is shared.
        """
        shutil.rmtree(self._of_run, ignore_errors=True)
        self._of_run.mkdir(parents=True)

    def reuse_or_run(
        self, seed: np.random.SeedSequence, warm_up: Callable[[], WarmedUp]
    ) -> WarmedUp:
        """Take another chain's warm-up, or run it."""
        if not self._of_run.exists():
            return self._loads(self._dumps(warm_up()))
        key = seed.generate_state(4).tobytes().hex() + self._evaluator.density.fingerprint
        path, part = self._of_run / key, self._of_run / f"{key}.part"
        with FileLock(f"{path}.lock").acquire(poll_interval=0.01):
            saved = path.read_bytes() if path.exists() else self._dumps(warm_up())
            with suppress(OSError):  # the other chains then warm up for themselves
                if not path.exists():
                    part.write_bytes(saved)
                    part.replace(path)
        return self._loads(saved)  # as the others get it, or the draws could differ

    def _dumps(self, warmed: WarmedUp) -> bytes:
        evaluator, buffer = self._evaluator, BytesIO()

        class WithoutModel(pickle.Pickler):
            def persistent_id(self, value: Any) -> str | None:
                return "evaluator" if value is evaluator else None

        WithoutModel(buffer, pickle.HIGHEST_PROTOCOL).dump(warmed)
        return buffer.getvalue()

    def _loads(self, saved: bytes) -> WarmedUp:
        evaluator = self._evaluator

        class WithOwnModel(pickle.Unpickler):
            def persistent_load(self, name: str) -> Evaluator:
                return evaluator

        return WithOwnModel(BytesIO(saved)).load()


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)
