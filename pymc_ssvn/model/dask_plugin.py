"""The only module that needs Dask to be imported."""

from distributed import WorkerPlugin


class ModelPlugin(WorkerPlugin):
    """Holds the pickled functions on every worker."""

    def __init__(self, payload: bytes) -> None:
        self.payload = payload
