"""A worker process of the embedded cluster. It ends when its parent does."""

import asyncio
import gc
import json
import logging
import os
import signal
import sys
import threading
import time
from contextlib import suppress

import psutil


def _end_with(parent: int) -> None:
    """By polling, since on Windows a thread that waits on standard input blocks the import of NumPy."""
    with suppress(psutil.Error):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    if hasattr(os, "killpg"):  # This takes R and whatever else a plug-in has started with it.
        os.killpg(os.getpid(), signal.SIGKILL)
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            child.kill()
    os._exit(0)


async def _work(address: str, keys: dict[str, str]) -> None:
    gc.disable()  # Importing makes many objects and no garbage.
    import dask.config
    from distributed import Security, Worker

    import simstudy.cluster.delivery  # noqa: F401
    from simstudy.cluster.clients import UNWATCHED, quietly

    gc.freeze()
    gc.enable()
    dask.config.set(UNWATCHED)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "security": Security(True, **keys)}
    with quietly():
        async with Worker(address, nthreads=1, memory_limit=0, dashboard=False, **options) as worker:  # type: ignore[arg-type]
            await worker.finished()


if __name__ == "__main__":
    given = json.loads(sys.stdin.readline())  # Other users could read a key among the arguments.
    if given["verbose"]:
        logging.getLogger("simstudy").addHandler(logging.StreamHandler())
        logging.getLogger("simstudy").setLevel(logging.INFO)
    os.dup2(2, 1)  # Standard output is for results, so what a plug-in prints goes to standard error.
    threading.Thread(target=_end_with, args=[given["parent"]], daemon=True).start()
    asyncio.run(_work(given["address"], given["keys"]))
