"""Keeps the result of every model call in SQLite.

A run follows from its seed and those results, so repeating it with them at hand is resuming it.
"""

import hashlib
import os
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pymc_ssvn.core.interface import Array, Mask
from pymc_ssvn.model.compiled import Context, Failure

APPLICATION_ID, VERSION = int.from_bytes(b"SSVN"), 1
LOCK_WAIT = 600  # seconds; chains in several processes take turns to write
SCHEMA = (
    "CREATE TABLE facts (name TEXT PRIMARY KEY, value)",
    "CREATE TABLE calls (key BLOB UNIQUE, outputs BLOB, failure TEXT)",
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {VERSION}",
)
START_AFRESH = "Give another path, or delete that file to start afresh."


class Checkpoint:
    """`identity` has a digest for "model" and one for "data"."""

    def __init__(self, path: Any, identity: dict[str, str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"`checkpoint` must be a path, not {type(path).__name__}.")
        self.path = os.path.abspath(path)
        self._connections: dict[int, sqlite3.Connection] = {}
        self.n_earlier = 0
        try:
            self.begin(identity)
        except sqlite3.DatabaseError as error:
            raise ValueError(f"`checkpoint` {self.path!r} cannot be used: {error}.") from None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_connections": {}}

    def begin(self, identity: dict[str, str]) -> None:
        """Refuse another model's file. Only the calls that it holds by now will be recalled."""
        with self._transaction() as database:
            if not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                for statement in SCHEMA:
                    database.execute(statement)
            if database.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
                raise sqlite3.DatabaseError("it is another program's database")
            if (version := database.execute("PRAGMA user_version").fetchone()[0]) != VERSION:
                raise sqlite3.DatabaseError(f"its format {version} needs a newer pymc_ssvn")
            self.n_earlier = database.execute("SELECT max(rowid) FROM calls").fetchone()[0] or 0
            if not self.n_earlier:
                database.executemany("REPLACE INTO facts VALUES (?, ?)", identity.items())
        for name, other in (("model", "another model"), ("data", "other data")):
            if self.fact(name, identity[name]) != identity[name]:
                raise ValueError(f"`checkpoint` {self.path!r} is from {other}. {START_AFRESH}")

    def fact(self, name: str, default: Any) -> Any:
        """The stored value. The first to ask sets it."""
        with self._transaction() as database:
            database.execute("INSERT OR IGNORE INTO facts VALUES (?, ?)", (name, default))
            return database.execute("SELECT value FROM facts WHERE name = ?", (name,)).fetchone()[0]

    def verify(self, logp: Callable[[Array], float]) -> None:
        """Repeat one stored call, as no digest can see inside a black box."""
        row = self._database.execute("SELECT value FROM facts WHERE name = 'witness'").fetchone()
        if row is not None:
            stored, *position = np.frombuffer(row[0], "<f8")
            if not np.isclose(found := logp(np.array(position)), stored, rtol=1e-9):
                raise ValueError(
                    f"`checkpoint` {self.path!r} is from another model or other data: where it "
                    f"holds a logp of {stored}, this model gives {found}. {START_AFRESH}"
                )

    def recall(
        self, name: str, position: Array, context: Context, failures: list[Failure]
    ) -> tuple[Mask, list[Array]]:
        """Which rows an earlier run has evaluated, and their outputs."""
        known, found = np.zeros(len(position), dtype=bool), []
        query = "SELECT outputs, failure FROM calls WHERE key = ? AND rowid <= ?"
        for row, key in enumerate(_keys(name, position, context) if self.n_earlier else ()):
            if stored := self._database.execute(query, (key, self.n_earlier)).fetchone():
                known[row] = True
                found.append(np.frombuffer(stored[0], "<f8"))
                failures += [Failure(position[row], stored[1])] * (stored[1] is not None)
        if not found:
            return known, []
        flat, dim = np.array(found), position.shape[1]
        outputs = {"logp": [flat[:, 0]], "gradient": [flat[:, 0], flat[:, 1:]]}
        return known, outputs[name] if name in outputs else [flat.reshape(-1, dim, dim)]

    def save(
        self,
        name: str,
        position: Array,
        context: Context,
        outputs: list[Array],
        failures: list[Failure],
    ) -> None:
        flat = np.hstack([output.reshape(len(position), -1) for output in outputs]).astype("<f8")
        raised = {failure.position.tobytes(): failure.summary for failure in failures}
        summaries = (raised.get(row.tobytes()) for row in position)
        rows = zip(_keys(name, position, context), map(bytes, flat), summaries, strict=True)
        with self._transaction() as database:
            database.executemany("INSERT OR IGNORE INTO calls VALUES (?, ?, ?)", rows)
            if name == "logp" and not context and (finite := np.isfinite(flat[:, 0])).any():
                witness = np.hstack([flat, position])[finite][-1].astype("<f8").tobytes()
                database.execute("REPLACE INTO facts VALUES ('witness', ?)", (witness,))

    @property
    def _database(self) -> sqlite3.Connection:
        """A connection must not cross a fork."""
        if (process := os.getpid()) not in self._connections:
            self._connections[process] = sqlite3.connect(
                self.path, LOCK_WAIT, isolation_level=None, check_same_thread=False
            )
        return self._connections[process]

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._database as database:
            database.execute("BEGIN IMMEDIATE")
            yield database


def resumed(rng: np.random.Generator, checkpoint: Checkpoint | None) -> np.random.Generator:
    """A run with no seed of the user's takes that of the first such run, and so repeats it."""
    seed = rng.bit_generator.seed_seq
    if checkpoint is None or not isinstance(seed, np.random.SeedSequence):
        return rng
    if not isinstance(seed.entropy, int) or seed.entropy < 2**64:  # the system's has 128 bits
        return rng
    entropy = int(checkpoint.fact("entropy", str(seed.entropy)))
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=seed.spawn_key))


def _keys(name: str, position: Array, context: Context) -> Iterator[bytes]:
    prefix = name.encode() + b"".join(value.tobytes() for value in context)
    for row in position.astype("<f8"):
        yield hashlib.blake2b(prefix + row.tobytes(), digest_size=16).digest()
