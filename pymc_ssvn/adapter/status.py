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
        table = np.zeros(2 * MOST_CHAINS, dtype=np.int64)  # each chain's stage, then its calls
        if self._path is not None:
            with suppress(OSError):
                self._path.touch()
                table = np.memmap(self._path, np.int64, "r+", shape=table.shape)
        self._table = table.data
        self.begin_chain(0)

    def clear(self) -> None:
        np.asarray(self._table)[:] = 0

    def begin_chain(self, chain: int) -> None:
        self._row, self._stage, self._calls = 2 * (chain % MOST_CHAINS), 0, 0

    def announce(self, stage: Stage, method: Method | None) -> None:
        self._stage = stage + len(Stage) * (method or 0)
        self.add_calls(0)

    def add_calls(self, n: int) -> None:
        self._calls += n
        self._table[self._row], self._table[self._row + 1] = self._stage, self._calls

    def describe(self, chain: int) -> tuple[str, str]:
        code, calls = self._table[2 * (chain % MOST_CHAINS) :][:2]
        method, stage = divmod(code, len(Stage))
        words = [Stage(stage).name] * (stage != Stage.SAMPLING or not method)
        return " ".join([*words, Method(method).name] if method else words).lower(), f"{calls:,}"

    def columns(self) -> list[ProgressColumn]:
        return [_Column(self, title, index) for index, title in enumerate(("Stage", "Calls"))]


class _Column(ProgressColumn):
    """Shows one part of the status in the progress bar."""

    def __init__(self, status: Status, title: str, index: int) -> None:
        super().__init__(Column(title, no_wrap=True))
        self._status, self._index = status, index

    def render(self, task: Task) -> Text:
        return Text(self._status.describe(task.fields.get("task_idx", 0))[self._index])
