"""Shows each chain's stage and calls in the progress bar, while one step runs on and on.

A chain may be in another process, so it writes into a small file that the bar reads as it redraws.
"""

import logging
import os
from pathlib import Path
from typing import Any

import numpy as np
from rich.progress import ProgressColumn, Task
from rich.table import Column
from rich.text import Text

from pymc_ssvn.core.problem import Method, Progress, Stage
from pymc_ssvn.model import screen

MOST_CHAINS = 256
STAGE, METHOD, CALLS, DONE, TOTAL = FIELDS = range(5)  # in each chain's row


class Status(Progress):
    """A table of each chain's stage and calls, which processes share.

    Only the process that made it can print above the bar. Any other keeps its `notices`.
    """

    def __init__(self, folder: Path) -> None:
        self.__setstate__({"_path": folder / "status", "_owner": os.getpid()})

    def __getstate__(self) -> dict[str, Any]:
        return {"_path": self._path, "_owner": self._owner}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._path, self._owner = state["_path"], state["_owner"]
        self._path.parent.mkdir(exist_ok=True)  # a pickled step may outlive its folder
        self._path.touch()
        self._table = np.memmap(self._path, np.int64, "r+", shape=len(FIELDS) * MOST_CHAINS).data
        self.notices: list[tuple[str, int]] = []
        self.begin_chain(0)

    @property
    def is_in_main_process(self) -> bool:
        return os.getpid() == self._owner

    def clear(self) -> None:
        np.asarray(self._table)[:] = 0

    def begin_chain(self, chain: int) -> None:
        self._row, self._calls = self._row_of(chain), 0

    def announce(self, stage: Stage, method: Method | None = None) -> None:
        self._row[STAGE], self._row[METHOD] = stage, method or 0
        self.advance(0, 0)

    def advance(self, n_done: int, total: int) -> None:
        self._row[DONE], self._row[TOTAL] = n_done, total

    def add_calls(self, n: int) -> None:
        self._calls += n
        self._row[CALLS] = self._calls

    def say(self, line: str, level: int = logging.INFO) -> None:
        if self.is_in_main_process:
            super().say(line, level)
        else:
            self.notices.append((line, level))

    def has_begun(self, chain: int) -> bool:
        return self._row_of(chain)[STAGE] != Stage.WAITING

    def describe(self, chain: int) -> tuple[str, str]:
        """Return the texts of the two columns, such as "tuning hmc 7/16" and "12,345"."""
        stage, method, calls, n_done, total = self._row_of(chain)
        return Stage(stage).label(method) + (f" {n_done}/{total}" if total else ""), f"{calls:,}"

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
        screen.before_redraw()
        chain = task.fields.get("task_idx", 0)
        if task.start_time is None and self._status.has_begun(chain):
            task.start_time = task.get_time()  # PyMC would wait for the first draw
        return Text(self._status.describe(chain)[self._index])
