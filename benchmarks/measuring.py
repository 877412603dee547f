"""Timing runs, in this process and in fresh ones."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from statistics import median
from typing import Any, NamedTuple

import psutil

import simstudy
from simstudy.cluster.clients import embedded


def _cpu_seconds() -> float:
    """Of this process, and of the children that have ended."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def per_replicate(study: Any, replicates: int, rounds: int = 3) -> float:
    """Microseconds of CPU time, from the difference between two warm runs. All threads of the cluster count, and R."""
    with embedded(1) as client:

        def seconds(count: int) -> float:
            with tempfile.TemporaryDirectory() as folder:
                start = _cpu_seconds()
                simstudy.run(study, replicates=count, out=folder, client=client)
                return _cpu_seconds() - start

        small = replicates // 10
        seconds(4)
        return median(1e6 * (seconds(small + replicates) - seconds(small)) / replicates for _ in range(rounds))


TIMER = """
import json, sys
sys.path[:0] = [sys.argv[1], sys.argv[1] + "/benchmarks"]
from measuring import per_replicate
for line in sys.stdin:
    print(per_replicate(*json.loads(line), 1), flush=True)
"""


@contextmanager
def timer_in(root: str) -> Iterator[Callable[[Any, int], float]]:
    """`per_replicate` in a process of its own, with the simstudy of that folder."""
    command = [sys.executable, "-c", TIMER, root]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def timed(study: Any, replicates: int) -> float:
            print(json.dumps([study, replicates]), file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield timed


def in_turns(first: Callable[[], float], second: Callable[[], float], turns: int) -> tuple[float, float, float]:
    """The median of each time, and of their ratio. A shared machine's speed drifts within seconds."""
    times = [(first(), second()) for _ in range(turns)]
    return *map(median, zip(*times, strict=True)), median(one / other for one, other in times)


class Usage(NamedTuple):
    seconds: float
    peaks: list[float]  # MB: of the command with its children, then of each watched process
    output: str
    cpu_seconds: float


def _megabytes(process: psutil.Process) -> float:
    total = 0
    with suppress(psutil.Error):
        for member in [process, *process.children(recursive=True)]:
            total += member.memory_info().rss
    return total / 1e6


def python(*arguments: str, watched: list[psutil.Process] | None = None) -> Usage:
    """Elapsed time of a fresh Python process; with `watched`, peak memory too."""
    start, before = time.perf_counter(), sum(os.times()[2:4])
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as messages:
        process = subprocess.Popen([sys.executable, *arguments], stdout=output, stderr=messages)
        family = [psutil.Process(process.pid), *(watched or [])]
        peaks = [0.0] * len(family)
        while watched is not None and process.poll() is None:
            peaks = list(map(max, peaks, map(_megabytes, family)))
            time.sleep(0.1)
        process.wait()
        seconds = time.perf_counter() - start
        output.seek(0)
        messages.seek(0)
        said = messages.read()
        if process.returncode:
            raise RuntimeError(said)
        if "Traceback" in said:
            print(said, file=sys.stderr)
        return Usage(seconds, peaks, output.read(), sum(os.times()[2:4]) - before)


RUN = """
import json, sys, time
import simstudy, simstudy.runner.tasks, simstudy.cluster.clients, simstudy.api.runs
study, options = json.loads(sys.argv[1])
start, cpu = time.perf_counter(), time.process_time()
simstudy.run(study, out=sys.argv[2], **options)
print(time.perf_counter() - start, time.process_time() - cpu)
"""


def fresh_run(study: Any, watched: list[psutil.Process] | None = None, **options: Any) -> Usage:
    """Its output is the elapsed and the CPU seconds after the imports."""
    with tempfile.TemporaryDirectory() as folder:
        return python("-c", RUN, json.dumps([study, options]), folder, watched=watched)
