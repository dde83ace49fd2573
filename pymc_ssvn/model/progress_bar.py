"""The progress bar of a run that `pm.sample` does not drive."""

from typing import Any, Self

import rich.progress
from rich.text import Text

from pymc_ssvn.core.problem import Method, Progress, Stage
from pymc_ssvn.model import screen


class ProgressBar(Progress):
    """Shows the stage, its rounds or draws, the time left in it, and the calls of the model."""

    def __init__(self, is_shown: bool) -> None:
        self._calls = _Calls()
        self._bar = rich.progress.Progress(
            rich.progress.TextColumn("{task.description}"),
            rich.progress.BarColumn(),
            rich.progress.MofNCompleteColumn(),
            rich.progress.TimeRemainingColumn(elapsed_when_finished=True),
            self._calls,
            disable=not is_shown,
        )

    def __reduce__(self) -> tuple:
        return Progress, ()  # an evaluator keeps its last run's, and may be pickled

    def __enter__(self) -> Self:
        self._bar.__enter__()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._bar.__exit__(*exception)

    def announce(self, stage: Stage, method: Method | None = None) -> None:
        for task in self._bar.task_ids:
            self._bar.remove_task(task)
        self._task = self._bar.add_task(stage.label(method), total=None)

    def advance(self, n_done: int, total: int) -> None:
        self._bar.update(self._task, completed=n_done, total=total)

    def add_calls(self, n: int) -> None:
        self._calls.total += n


class _Calls(rich.progress.ProgressColumn):
    total = 0

    def render(self, task: rich.progress.Task) -> Text:
        screen.before_redraw()
        return Text(f"{self.total:,} calls")
