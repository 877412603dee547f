"""A real scheduler and worker processes on loopback. The workers cannot see the study's folder."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client
from support import same, study

import simstudy
from simstudy import RunError
from simstudy.cluster import clients

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
STUDY = """
seed = 5
replicates = 256
[population]
file = "frame.csv"
[sample]
design = "srswor"
size = 40
[response.y]
mechanism = "uniform"
rate = 0.7
[estimands]
mean = "mean(y)"
[methods.deck]
impute = "hot_deck"
[methods.own]
impute = "mine.py:impute"
"""
PLUG_IN = """
import os, time
import threadpoolctl
from helper import fill

def impute(sample, rng):
    while os.path.exists(os.environ.get("GATE", "")) and len(os.listdir(os.environ["WATCHED"])) >= 3:
        time.sleep(0.05)
    if rng.random() < 0.2:
        raise ValueError("unlucky")
    return fill(sample, rng)

def threads(sample, rng):
    import numba
    counts = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
    assert counts and set(counts) == {numba.get_num_threads()} == {1}
    return fill(sample, rng)
"""


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


class Site:
    """While the gate is shut, the plug-in stalls once three files are stored, so a test can step in."""

    def __init__(self, folder):
        self.folder, self.processes, self.gate = folder, [], folder / "gate"
        self.environment = os.environ | {"GATE": str(self.gate), "WATCHED": str(folder / "out/replicates")}
        (folder / "elsewhere").mkdir()
        (folder / "study").mkdir()
        self.study = folder / "study/s.toml"
        self.study.write_text(STUDY)
        (folder / "study/mine.py").write_text(PLUG_IN)
        (folder / "study/helper.py").write_text("def fill(sample, rng):\n    return sample.fillna(rng.normal())\n")
        pd.DataFrame({"y": np.arange(300.0) % 23}).to_csv(folder / "study/frame.csv", index=False)

    def start(self, *arguments, **options):
        options = {"stderr": subprocess.DEVNULL, "env": self.environment, "start_new_session": True} | options
        self.processes.append(
            subprocess.Popen([sys.executable, *map(str, arguments)], cwd=self.folder / "elsewhere", **options)
        )
        return self.processes[-1]

    def scheduler(self):
        file = self.folder / "scheduler.json"
        self.start("-m", "distributed.cli.dask_scheduler", *LOOPBACK, "--port", "0", "--scheduler-file", file)
        wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        self.address = json.loads(file.read_text())["address"]

    def worker(self, name, prelude="pass"):
        code = f"{prelude}; from distributed.cli.dask_worker import main; main()"
        options = ["--nthreads", "1", "--no-nanny", "--name", name]
        pools = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "2")
        return self.start("-c", code, self.address, *LOOPBACK, *options, env=self.environment | pools)

    def client(self, *flags):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        # A background job inherits an ignored SIGINT, so the handler that a terminal would give is set here.
        code = (
            "import signal as s; s.signal(s.SIGINT, s.default_int_handler); from simstudy.cli.main import main; main()"
        )
        return self.start("-c", code, "run", self.study, "--out", self.folder / "out", *flags, **pipes)

    def stalled(self):
        wait_for(lambda: len(list(self.folder.glob("out/replicates/*.parquet"))) >= 3)


@pytest.fixture
def site(tmp_path):
    yield (own := Site(tmp_path))
    for process in own.processes:
        with suppress(ProcessLookupError):
            process.kill()
        process.communicate()


def test_a_killed_worker_a_killed_client_and_a_late_worker_leave_the_rows_of_an_unbroken_run(site, run):
    unbroken = run(site.study)
    site.scheduler()
    doomed, _ = site.worker("a"), site.gate.touch()
    first = site.client("--scheduler", site.address, "--wait", "100")
    site.stalled()
    first.kill()
    first.communicate()
    assert "PARTIAL" in simstudy.load(site.folder / "out").table()
    kept = {path: path.stat().st_mtime_ns for path in site.folder.glob("out/replicates/*.parquet")}
    second = site.client("--scheduler", site.address, "--wait", "100")
    with Client(site.address, set_as_default=False) as watcher:
        wait_for(lambda: len(watcher.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.clients))) > 2)
        wait_for(lambda: any(watcher.processing().values()))
        for path in site.folder.glob("study/*.*"):
            path.unlink()
        doomed.kill()
        site.gate.unlink()
        site.worker("b")
        assert "Reused" in second.communicate(timeout=120)[1] and second.returncode == 0
        assert "simstudy" not in watcher.run_on_scheduler(lambda dask_scheduler: str([*dask_scheduler.worker_plugins]))
    resumed = simstudy.load(site.folder / "out")
    for name in ("replicates", "summary", "diagnostics"):
        same(getattr(resumed, name), getattr(unbroken, name))
    assert kept == {path: path.stat().st_mtime_ns for path in kept} and "unlucky" in resumed.table()


def test_ctrl_c_prints_partial_tables_and_ends_the_embedded_workers(site, run):
    site.gate.touch()
    client = site.client("--workers", "2")
    site.stalled()
    family = [psutil.Process(client.pid), *psutil.Process(client.pid).children()]
    addresses = {own.laddr.ip for member in family for own in member.net_connections() if own.status == "LISTEN"}
    assert len(family) == 3 and addresses == {"127.0.0.1"}
    client.send_signal(signal.SIGINT)
    out, err = client.communicate(timeout=60)
    assert client.returncode == 130 and out.startswith("PARTIAL") and "Traceback" not in err
    assert not any(member.is_running() for member in family)
    same(run(site.study, out=site.folder / "out").replicates, run(site.study).replicates)


def test_workers_get_one_thread_and_a_large_population_once_and_another_version_is_refused(site, run):
    site.scheduler()
    with pytest.raises(RunError, match="no worker for 0.5 seconds"):
        simstudy.run(study(), out=site.folder / "empty", scheduler=site.address, wait=0.5)
    site.worker("sound")
    pd.DataFrame({"y": np.arange(1e6), "x": np.arange(1e6) % 7}).to_parquet(site.folder / "large.parquet")
    large = study(replicates=64, population={"file": site.folder / "large.parquet"})
    large["methods"] = {"own": {"impute": f"{site.folder}/study/mine.py:threads"}}
    with Client(site.address, set_as_default=False) as client, warnings.catch_warnings():
        warnings.filterwarnings("error", "Sending large graph")
        client.wait_for_workers(1, timeout=120)
        result = run(large, client=client)
        assert set(result.replicates.error) == {""} and len(list(result.folder.glob("replicates/*"))) > 8
        received = client.run(lambda dask_worker: dask_worker.state.transfer_incoming_count_total)
        assert list(received.values()) == [0]
        site.worker("stale", "import simstudy; simstudy.__version__ = '0.0.1'")
        client.wait_for_workers(2, timeout=120)
        with pytest.raises(RunError, match=r"worker stale at tcp://\S+ has simstudy 0.0.1"):
            run(study(), client=client)


def test_an_unreachable_scheduler_gives_a_clear_message(tmp_path, monkeypatch):
    monkeypatch.setattr(clients, "CONNECT_SECONDS", 0.5)
    with socket.socket() as silent, pytest.raises(RunError, match="no Dask scheduler answered"):
        silent.bind(("127.0.0.1", 0))
        simstudy.run(study(), out=tmp_path, scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}")


def test_a_scheduler_that_dies_gives_a_clear_message(site):
    site.scheduler()
    site.worker("a")
    site.gate.touch()
    client = site.client("--scheduler", site.address, "--wait", "100")
    site.stalled()
    site.processes[0].kill()
    err = client.communicate(timeout=90)[1]
    assert client.returncode == 1 and "connection to the scheduler was lost" in err
