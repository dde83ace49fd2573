"""Keeps the result of every model call in SQLite.

A run follows from its seed and those results, so repeating it with them at hand is resuming it.
"""

import hashlib
import os
import sqlite3
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pymc_ssvn.core.interface import Array, Mask
from pymc_ssvn.model.engine.failures import Context, Failure

APPLICATION_ID, VERSION = int.from_bytes(b"SSVN"), 1
LOCK_WAIT = 600  # seconds; chains in several processes take turns to write
SCHEMA = (
    "CREATE TABLE facts (name TEXT PRIMARY KEY, value)",
    "CREATE TABLE calls (key BLOB UNIQUE, outputs BLOB, failure TEXT)",
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {VERSION}",
)
# A table that the first format may lack, and that its readers ignore.
WITNESSES = "CREATE TABLE IF NOT EXISTS witnesses (call BLOB)"
WITNESS_SHARE, MOST_WITNESSES = 1 / 16, 256  # so many show a change to 2% of the posterior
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
        self.variant = ""  # the same for data that have changed since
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
            database.execute(WITNESSES)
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

    def verify(self, logp: Callable[[Array, Array], Array], dim: int, is_opaque: bool) -> None:
        """Repeat some stored calls, as no digest can see inside a black box.

        `logp` takes positions, and the flat values of any other step's variables.
        """
        queries = ["SELECT value FROM facts WHERE name = 'witness'"]
        queries += ["SELECT call FROM witnesses"] * is_opaque
        blobs = [row[0] for query in queries for row in self._database.execute(query)]
        calls = np.array(
            [np.frombuffer(x, "<f8") for x in blobs[:: len(blobs) // MOST_WITNESSES + 1]]
        )
        for context in {row[1 + dim :].tobytes() for row in calls}:
            own = calls[[row[1 + dim :].tobytes() == context for row in calls]]
            stored, found = own[:, 0], logp(own[:, 1 : 1 + dim], own[0, 1 + dim :])
            if (differs := ~np.isclose(found, stored, rtol=1e-9, equal_nan=True)).any():
                raise ValueError(
                    f"`checkpoint` {self.path!r} is from another model or other data: where it "
                    f"holds a logp of {stored[differs][0]}, this model gives {found[differs][0]}. "
                    f"Has the likelihood changed? {START_AFRESH}"
                )

    def _tagged(self, name: str) -> str:
        return name + self.engine + self.variant

    def forget_failures(self) -> None:
        """Delete the stored exceptions, so that a passing fault does not end the next run too."""
        with self._transaction() as database:
            database.execute("DELETE FROM calls WHERE failure IS NOT NULL")

    def recall(
        self, name: str, position: Array, context: Context, failures: list[Failure]
    ) -> tuple[Mask, list[Array]]:
        """Which rows an earlier run has evaluated, and their outputs."""
        known, found = np.zeros(len(position), dtype=bool), []
        query = "SELECT outputs, failure FROM calls WHERE key = ? AND rowid <= ?"
        keys = _keys(self._tagged(name), position, context) if self.n_earlier else ()
        for row, key in enumerate(keys):
            if stored := self._database.execute(query, (key, self.n_earlier)).fetchone():
                known[row] = True
                found.append(np.frombuffer(stored[0], "<f8"))
                failures += [Failure(position[row], stored[1])] * (stored[1] is not None)
        if not found:
            return known, []
        flat, dim = np.array(found), position.shape[1]
        outputs = {"logp": [flat[:, 0]], "reference": [flat[:, 0]]}
        outputs["gradient"] = [flat[:, 0], flat[:, 1:]]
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
        keys = list(_keys(self._tagged(name), position, context))
        summaries = [raised.get(x.tobytes()) for x in position]
        others = np.concatenate([np.ravel(value) for value in context] + [[]])
        calls = np.hstack([flat[:, :1], position, np.tile(others, (len(flat), 1))]).astype("<f8")
        has_logp = self._tagged(name) in ("logp", "gradient")
        calls = calls[[has_logp and summary is None for summary in summaries]]
        with self._transaction() as database:
            rows = zip(keys, map(bytes, flat), summaries, strict=True)
            database.executemany("INSERT OR IGNORE INTO calls VALUES (?, ?, ?)", rows)
            witnesses = [(x,) for x in map(bytes, calls) if zlib.crc32(x) < WITNESS_SHARE * 2**32]
            database.executemany("INSERT INTO witnesses VALUES (?)", witnesses)
            for call in calls[np.isfinite(calls[:, 0])][-1:]:
                database.execute("REPLACE INTO facts VALUES ('witness', ?)", (bytes(call),))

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


def _keys(name: str, position: Array, context: Context) -> Iterator[bytes]:
    prefix = name.encode() + b"".join(value.tobytes() for value in context)
    for row in position.astype("<f8"):
        yield hashlib.blake2b(prefix + row.tobytes(), digest_size=16).digest()
