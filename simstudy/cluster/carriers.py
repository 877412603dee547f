"""The only code of ours that a scheduler, or a worker that is not ours, ever has to load.

It is defined inside functions, so it travels by value, and it holds nothing but bytes. So a scheduler needs no
simstudy, and a worker that lacks it still starts.
"""

from collections.abc import Callable
from typing import Any

from distributed import SchedulerPlugin, WorkerPlugin


def job_carrier(pickled: bytes) -> WorkerPlugin:
    """The scheduler hands a plugin to each worker once, and to those that join or restart later."""

    class Carrier(WorkerPlugin):
        def __init__(self, job: bytes) -> None:
            self.pickled = job
            self.delivery: Any = None

        def teardown(self, worker: Any) -> None:
            if self.delivery:
                self.delivery.close()

    return Carrier(pickled)


def sweeper(name: str, owner: str) -> SchedulerPlugin:
    """It takes the job off the scheduler when its client goes, however that ends."""

    class Sweeper(SchedulerPlugin):
        def remove_client(self, scheduler: Any, client: str) -> None:
            import asyncio

            if client == owner:
                if name in scheduler.worker_plugins:
                    self.sweeping = asyncio.ensure_future(scheduler.unregister_worker_plugin(None, name=name))
                scheduler.remove_plugin(name)

    return Sweeper()


def task_function(version: str) -> Callable[..., Any]:
    """What every Dask task runs. It gives the worker's name, its version of simstudy, and any answer."""

    def simstudy_replicates(name: str = "", request: bytes = b"", dask_worker: Any = None) -> Any:
        from distributed import get_worker

        worker = dask_worker or get_worker()
        where = f"{worker.name} at {worker.address}"
        try:
            from simstudy._version import __version__ as found
        except ImportError:
            return where, None, None
        if found != version or not request:
            return where, found, None
        from simstudy.cluster.delivery import serve

        return where, found, serve(worker.plugins[name], request)

    return simstudy_replicates
