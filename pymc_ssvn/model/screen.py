"""Keeps this package's messages on the screen while a progress bar runs.

A bar replaces `sys.stderr` by a proxy that prints above it. Log handlers hold the stream from
before, so what they write would land inside the bar, and its next frame would erase it.
"""

import logging
import sys
from concurrent.futures import Future, wait
from contextlib import ExitStack, suppress

from rich import get_console

from pymc_ssvn.core.messages import DIVERGENCES
from pymc_ssvn.model.pm_sample.frame import Call, current_call

LONGEST_WAIT = 1.0  # seconds, for a bar to redraw

_before_redraw: list[tuple[logging.LogRecord, Future]] = []


class AboveProgressBar(logging.Filter):
    """Hands our records to their handlers itself, and drops those that several chains repeat.

    It also replaces PyMC's advice after a divergence, which names an option that only NUTS has.
    """

    def __init__(self) -> None:
        super().__init__()
        self.said: set[str] = set()  # through PyMC, in this run

    def filter(self, record: logging.LogRecord) -> bool:
        call, message = current_call() or Call(), str(record.msg)
        if not message.startswith("SSVN"):
            if "divergence" in message and getattr(call.step, "name", "") == "ssvn":
                record.msg = f"{message.partition('Increase')[0]}{DIVERGENCES}"
            return True
        is_from_a_chain = record.name != "pymc_ssvn"
        if call.is_quiet or (is_from_a_chain and message in self.said):
            return False
        if is_from_a_chain:
            self.said.add(message)
        _before_redraw.append((record, shown := Future[None]()))
        # In a notebook, whatever is printed during a redraw is cleared with the bar.
        if get_console().is_jupyter and hasattr(sys.stderr, "rich_proxied_file"):
            wait([shown], LONGEST_WAIT)
        _show_waiting()
        return False


FILTER = AboveProgressBar()


def begin_pm_sample() -> None:
    """Filter the logger by which PyMC shows each step's `warning`, once a run needs that."""
    logging.getLogger("pymc.stats.convergence").addFilter(FILTER)
    FILTER.said.clear()


def before_redraw() -> None:
    """Show what a notebook has waiting. A bar's column calls this, when it is safe to print."""
    if get_console().is_jupyter:
        _show_waiting()


def _show_waiting() -> None:
    with suppress(IndexError):  # another thread may take the last
        while True:
            record, shown = _before_redraw.pop(0)
            _through_the_proxy(record)
            shown.set_result(None)


def _through_the_proxy(record: logging.LogRecord) -> None:
    streams = (x for x in (sys.stdout, sys.stderr) if hasattr(x, "rich_proxied_file"))
    proxies = {id(stream.rich_proxied_file): stream for stream in streams}
    logger: logging.Logger | None = logging.getLogger(record.name)
    with ExitStack() as stack:
        while logger is not None:
            for handler in logger.handlers:
                if isinstance(handler, logging.StreamHandler) and id(handler.stream) in proxies:
                    stack.callback(
                        handler.setStream, handler.setStream(proxies[id(handler.stream)])
                    )
            logger = logger.parent
        logging.getLogger(record.name).callHandlers(record)
