"""Keeps this package's messages on the screen while PyMC's progress bar runs.

The bar replaces `sys.stderr` by a proxy that prints above it. Log handlers hold the stream from
before, so what they write lands inside the bar, and its next frame erases it.
"""

import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from rich.live import Live

from pymc_ssvn.adapter.request import sample_arguments
from pymc_ssvn.core.messages import DIVERGENCES

# The last logs each step's `warning`.
LOGGERS = ("pymc_ssvn", "pymc_ssvn.compile", "pymc.stats.convergence")


class AboveProgressBar(logging.Filter):
    """Hands our records to their handlers itself, and drops those that several chains repeat.

    It also replaces PyMC's advice after a divergence, which names an option that only NUTS has.
    """

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def new_run(self) -> None:
        self._said.clear()

    def filter(self, record: logging.LogRecord) -> bool:
        if not (message := str(record.msg)).startswith("SSVN"):
            if (
                "divergence" in message
                and getattr(sample_arguments().get("step"), "name", "") == "ssvn"
            ):
                record.msg = f"{message.partition('Increase')[0]}{DIVERGENCES}"
            return True
        if sample_arguments().get("quiet"):
            return False
        if not record.name.startswith("pymc_ssvn"):
            if message in self._said:
                return False
            self._said.add(message)
        logger = logging.getLogger(record.name)
        with _through_the_proxy(logger):
            logger.callHandlers(record)
        return False


FILTER = AboveProgressBar()


def install() -> None:
    for name in LOGGERS:
        logging.getLogger(name).addFilter(FILTER)


@contextmanager
def _through_the_proxy(logger: logging.Logger | None) -> Iterator[None]:
    with ExitStack() as stack:
        # In a notebook, whatever is printed during a redraw is cleared with the bar.
        console = getattr(sys.stderr, "_FileProxy__console", None)
        for hook in getattr(console, "_render_hooks", ()):
            if isinstance(hook, Live) and hasattr(hook, "_lock"):
                stack.enter_context(hook._lock)
        proxies = {
            id(getattr(stream, "rich_proxied_file", None)): stream
            for stream in (sys.stdout, sys.stderr)
            if hasattr(stream, "rich_proxied_file")
        }
        while logger is not None:
            for handler in logger.handlers:
                if isinstance(handler, logging.StreamHandler) and id(handler.stream) in proxies:
                    stack.callback(
                        handler.setStream, handler.setStream(proxies[id(handler.stream)])
                    )
            logger = logger.parent
        yield
