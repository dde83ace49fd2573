"""Keeps JAX out of forked chains, where its threads are gone and a call would wait for ever."""

import logging
import multiprocessing
import pickle

IN_TURN = (
    "SSVN runs the chains one after another, as JAX cannot work in a forked process. `SSVN.sample` "
    "moves them all in one batch, which is quicker."
)
IN_A_FORK = "JAX cannot work in a forked process. Pass cores=1 to pm.sample, or use `SSVN.sample`."


def is_forked() -> bool:
    return _is_fork(multiprocessing.current_process())


def sample_in_this_process() -> None:
    """End any chains that `pm.sample` has just forked, before they start, and have it do without.

    It takes this exception to mean that a step cannot go to another process.
    """
    children = multiprocessing.active_children()
    if chains := [x for x in children if _is_fork(x) and x.name.startswith("worker_chain_")]:
        for chain in chains:
            chain.terminate()
            chain.join()
        logging.getLogger("pymc_ssvn").info(IN_TURN)
        raise pickle.PickleError(IN_A_FORK)


def _is_fork(process: multiprocessing.process.BaseProcess) -> bool:
    return type(process).__name__ == "ForkProcess"
