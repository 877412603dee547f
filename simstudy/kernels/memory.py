"""How much memory this process can have."""

from contextlib import suppress
from pathlib import Path

import psutil

from simstudy.errors import InputError


def memory_limit() -> float:
    """The least of the machine's memory, a container's or a batch job's limit, and what `ulimit` leaves."""
    limits = [psutil.virtual_memory().total + psutil.swap_memory().total]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            root, name = (
                ("/sys/fs/cgroup/memory", "memory.limit_in_bytes") if controllers else ("/sys/fs/cgroup", "memory.max")
            )
            for folder in [Path(group), *Path(group).parents] if controllers in ("", "memory") else []:
                with suppress(OSError, ValueError):
                    limits.append(int(Path(f"{root}{folder}", name).read_text()))
    if hasattr(psutil, "RLIMIT_AS") and (soft := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(soft - psutil.Process().memory_info().vms)
    return min(limits)


def require_memory(needed: float, what: str, hint: str = "") -> None:
    if needed > 2**27 and needed > (limit := memory_limit()):
        problem = (
            f"{what} would take about {needed / 2**30:,.1f} GiB of memory; this machine allows {limit / 2**30:,.1f}"
        )
        raise InputError(problem, hint)
