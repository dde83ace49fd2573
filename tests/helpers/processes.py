"""New processes that inherit nothing from a test, but need not take seconds to import PyMC."""

import multiprocessing.forkserver
from functools import cache


@cache
def fresh_context():
    """Like a spawned process, each is given only what is pickled."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["pymc_ssvn", "distributed", "pytest", "zarr"])
    multiprocessing.forkserver.ensure_running()  # before Dask can replace that list
    return context


def exit_code_of(function, *arguments):
    process = fresh_context().Process(target=function, args=arguments)
    process.start()
    process.join()
    return process.exitcode
