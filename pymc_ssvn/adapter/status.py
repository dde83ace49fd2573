"""Shows each chain's stage and calls in the progress bar, while one step runs on and on.

A chain may be in another process, so it writes into a small file that the bar reads as it redraws.
"""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from rich.progress import ProgressColumn, Task
from rich.table import Column
from rich.text import Text

from pymc_ssvn.core.problem import Method, Stage

MOST_CHAINS = 256
STAGE, METHOD, CALLS, THIS_ROUND, LAST_ROUND = FIELDS = range(5)  # in each chain's row


class Status:
    """A table of each chain's stage and calls, which processes share."""

    def __init__(self, folder: Path | None) -> None:
        """Open the table. With no `folder` to write in, only this process's chains are shown."""
        self._path = None if folder is None else folder / "status"
        self._open()

    def __getstate__(self) -> dict[str, Any]:
        return {"_path": self._path}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._path = state["_path"]
        self._open()

    def _open(self) -> None:
        table = np.zeros(len(FIELDS) * MOST_CHAINS, dtype=np.int64)
        if self._path is not None:
            with suppress(OSError):
                self._path.touch()
                table = np.memmap(self._path, np.int64, "r+", shape=table.shape)
        self._table = table.data
        self.begin_chain(0)

    def clear(self) -> None:
        np.asarray(self._table)[:] = 0

    def begin_chain(self, chain: int) -> None:
        self._row, self._calls = self._row_of(chain), 0

    def announce(self, stage: Stage, method: Method | None) -> None:
        self._row[STAGE], self._row[METHOD] = stage, method or 0
        self.progress(0, 0)

    def progress(self, n_rounds: int, most: int) -> None:
        self._row[THIS_ROUND], self._row[LAST_ROUND] = n_rounds, most

    def add_calls(self, n: int) -> None:
        self._calls += n
        self._row[CALLS] = self._calls

    def has_begun(self, chain: int) -> bool:
        return self._row_of(chain)[STAGE] != Stage.WAITING

    def describe(self, chain: int) -> tuple[str, str]:
        """Return the texts of the two columns, such as "tuning hmc 7/16" and "12,345"."""
        stage, method, calls, n_rounds, most = self._row_of(chain)
        words = [Stage(stage).name] * (stage != Stage.SAMPLING or not method)
        words += [Method(method).name] if method else []
        words += [f"{n_rounds}/{most}"] if most else []
        return " ".join(words).lower(), f"{calls:,}"

    def _row_of(self, chain: int) -> memoryview:
        start = len(FIELDS) * (chain % MOST_CHAINS)
        return self._table[start : start + len(FIELDS)]

    def columns(self) -> list[ProgressColumn]:
        return [_Column(self, title, index) for index, title in enumerate(("Stage", "Calls"))]


class _Column(ProgressColumn):
    """Shows one part of the status in the progress bar."""

    def __init__(self, status: Status, title: str, index: int) -> None:
        super().__init__(Column(title, no_wrap=True))
        self._status, self._index = status, index

    def render(self, task: Task) -> Text:
        chain = task.fields.get("task_idx", 0)
        if task.start_time is None and self._status.has_begun(chain):
            task.start_time = task.get_time()  # PyMC would wait for the first draw
        return Text(self._status.describe(chain)[self._index])
