"""Keeps the result of every model call in SQLite.

A run follows from its seed and those results, so repeating it with them at hand is resuming it.
"""

import hashlib
import math
import os
import sqlite3
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pymc_ssvn.core.interface import Array, Mask
from pymc_ssvn.density.failures import Failure

APPLICATION_ID, VERSION = int.from_bytes(b"SSVN"), 1
LOCK_WAIT = 600  # seconds; chains in several processes take turns to write
SCHEMA = (
    "CREATE TABLE facts (name TEXT PRIMARY KEY, value)",
    "CREATE TABLE calls (key BLOB UNIQUE, outputs BLOB, failure TEXT)",
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {VERSION}",
)
# Of the recalled calls, which are made again: no digest can see inside a black box. A change to 50
# calls is then seen 999 times in 1000, and fewer cannot move a run beyond its Monte Carlo error.
REPEATED_SHARE = 1 / 8
CANNOT_WRITE = (
    "`checkpoint` {path!r} cannot be written: {error}. The calls so far are safe in it. Free some "
    "space, or move it and give its new path, and run again to resume."
)
START_AFRESH = "Give another path, or delete that file to start afresh."


class Checkpoint:
    """The file of stored calls. `identity` has a digest for "model" and one for "data"."""

    def __init__(self, path: Any, identity: dict[str, str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"`checkpoint` must be a path, not {type(path).__name__}.")
        self.path = os.path.abspath(path)
        self._connections: dict[int, sqlite3.Connection] = {}
        self.n_earlier = 0
        self.engine = ""  # named if it is not our own, to keep its calls apart
        try:
            self.begin(identity)
        except sqlite3.DatabaseError as error:
            raise ValueError(f"`checkpoint` {self.path!r} cannot be used: {error}.") from None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_connections": {}}

    def begin(self, identity: dict[str, str]) -> None:
        """Refuse another model's file. Only the calls that it holds by now will be recalled."""
        self.variant = ""  # keeps apart the calls for data that change within a run
        self._has_verified = False
        if (connection := self._connections.pop(os.getpid(), None)) is not None:
            connection.close()  # its file may have been deleted or replaced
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
        """Return a stored value. The first to ask sets it."""
        with self._transaction() as database:
            database.execute("INSERT OR IGNORE INTO facts VALUES (?, ?)", (name, default))
            return database.execute("SELECT value FROM facts WHERE name = ?", (name,)).fetchone()[0]

    def verify(self, position: Array, stored: Array, logp: Callable[[Array], Array]) -> None:
        """Repeat the first recalled call and some others, and refuse the file if any differs."""
        is_picked = np.array([zlib.crc32(x.tobytes()) < REPEATED_SHARE * 2**32 for x in position])
        is_picked[0] |= not self._has_verified
        if not is_picked.any():
            return
        self._has_verified, stored, found = True, stored[is_picked], logp(position[is_picked])
        if (differs := ~np.isclose(found, stored, rtol=1e-9, equal_nan=True)).any():
            raise ValueError(
                f"`checkpoint` {self.path!r} is from another model or other data: where it "
                f"holds a logp of {stored[differs][0]}, this model gives {found[differs][0]}. "
                f"Has the likelihood changed? {START_AFRESH}"
            )

    def recall(self, name: str, rows: Array) -> tuple[Mask, list[Array]]:
        """Find the rows that an earlier run has evaluated with no exception, and their outputs."""
        is_known, found = np.zeros(len(rows), dtype=bool), []
        query = "SELECT outputs FROM calls WHERE key = ? AND rowid <= ? AND failure IS NULL"
        for row, key in enumerate(self.keys(name, rows) if self.n_earlier else ()):
            if stored := self._database.execute(query, (key, self.n_earlier)).fetchone():
                is_known[row] = True
                found.append(np.frombuffer(stored[0], "<f8"))
        return is_known, _outputs_of(name, np.array(found)) if found else []

    def save(self, name: str, rows: Array, outputs: list[Array], failures: list[Failure]) -> None:
        """Store the calls that raised no exception. One that did may yet be mended."""
        flat = np.hstack([output.reshape(len(rows), -1) for output in outputs]).astype("<f8")
        raised = {failure.position[: rows.shape[1]].tobytes() for failure in failures}
        calls = zip(self.keys(name, rows), flat, rows, strict=True)
        kept = [(key, bytes(values)) for key, values, row in calls if row.tobytes() not in raised]
        with self._transaction() as database:
            database.executemany("INSERT OR IGNORE INTO calls VALUES (?, ?, NULL)", kept)

    def keys(self, name: str, rows: Array) -> Iterator[bytes]:
        prefix = (name + self.engine + self.variant).encode()
        for row in rows.astype("<f8"):
            yield hashlib.blake2b(prefix + row.tobytes(), digest_size=16).digest()

    @property
    def _database(self) -> sqlite3.Connection:
        """Open a connection for this process, as one must not cross a fork."""
        if (process := os.getpid()) not in self._connections:
            self._connections[process] = sqlite3.connect(
                self.path, timeout=LOCK_WAIT, isolation_level=None, check_same_thread=False
            )
        return self._connections[process]

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._database as database:
                database.execute("BEGIN IMMEDIATE")
                yield database
        except sqlite3.OperationalError as error:
            if not error.sqlite_errorname.startswith(("SQLITE_FULL", "SQLITE_IOERR")):
                raise
            raise OSError(CANNOT_WRITE.format(path=self.path, error=error)) from None

    def resumed(self, rng: np.random.Generator) -> np.random.Generator:
        """Return the generator of the first run that had no seed of the user's."""
        if not isinstance(seed := rng.bit_generator.seed_seq, np.random.SeedSequence):
            return rng
        entropy = int(self.fact("entropy", str(seed.entropy)))
        return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=seed.spawn_key))


def _outputs_of(name: str, flat: Array) -> list[Array]:
    if name in ("logp", "reference"):
        return [flat[:, 0]]
    if name == "gradient":
        return [flat[:, 0], flat[:, 1:]]
    return [flat.reshape(len(flat), math.isqrt(flat.shape[1]), -1)]
