"""A worker process of the embedded cluster. It ends when its parent closes its standard input, or dies."""

import asyncio
import gc
import logging
import os
import signal
import sys
import threading


def _end_with_parent() -> None:
    os.read(0, 1)
    if hasattr(os, "killpg"):  # This takes R and whatever else a plug-in has started with it.
        os.killpg(os.getpid(), signal.SIGKILL)
    os._exit(0)


async def _work(address: str) -> None:
    gc.disable()  # Importing makes many objects and no garbage.
    import dask.config
    from distributed import Worker

    import simstudy.cluster.delivery  # noqa: F401
    from simstudy.cluster.clients import UNWATCHED

    gc.freeze()
    gc.enable()
    dask.config.set(UNWATCHED)
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    async with Worker(address, nthreads=1, memory_limit=0, dashboard=False, **loopback) as worker:  # type: ignore[arg-type]
        await worker.finished()


if __name__ == "__main__":
    if sys.argv[2] == "verbose":
        logging.getLogger("simstudy").addHandler(logging.StreamHandler())
        logging.getLogger("simstudy").setLevel(logging.INFO)
    os.dup2(2, 1)  # Standard output is for results, so what a plug-in prints goes to standard error.
    threading.Thread(target=_end_with_parent, daemon=True).start()
    asyncio.run(_work(sys.argv[1]))
