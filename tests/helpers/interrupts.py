"""Stands in for a user who presses Ctrl-C."""

from pymc_ssvn.chain.chain import Chain


def interrupt_draws(monkeypatch, is_due):
    """Interrupt a chain as it ends a draw, once that `is_due`."""
    record = Chain._record

    def interrupted(*args):
        if is_due():
            raise KeyboardInterrupt
        record(*args)

    monkeypatch.setattr(Chain, "_record", interrupted)
