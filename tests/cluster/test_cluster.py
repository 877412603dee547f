"""A real scheduler and worker processes on loopback. The workers cannot see the study's folder."""

import asyncio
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
from distributed import Client, Security
from distributed.comm import connect
from support import same, study

import simstudy
from simstudy import RunError
from simstudy.cluster import clients

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
WITHOUT_SIMSTUDY = "import sys; sys.modules['simstudy'] = None"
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
    time.sleep(0.02 * os.path.exists(os.environ.get("GATE", "")))  # or one request might do all the work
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


def left_on(address):
    def look(dask_scheduler):
        return [name for name in [*dask_scheduler.worker_plugins, *dask_scheduler.plugins] if "simstudy" in name]

    with Client(address, set_as_default=False) as watcher:
        return watcher.run_on_scheduler(look)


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

    def scheduler(self, *flags):
        """It cannot import simstudy."""
        file = self.folder / "scheduler.json"
        code = f"{WITHOUT_SIMSTUDY}; from distributed.cli.dask_scheduler import main; main()"
        self.start("-c", code, *LOOPBACK, "--port", "0", "--scheduler-file", file, *flags)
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
    wait_for(lambda: not left_on(site.address))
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
    assert not left_on(site.address)
    resumed = simstudy.load(site.folder / "out")
    for name in ("replicates", "summary", "diagnostics"):
        same(getattr(resumed, name), getattr(unbroken, name))
    assert kept == {path: path.stat().st_mtime_ns for path in kept} and "unlucky" in resumed.table()


async def answers_a_stranger(port):
    """One who has no key, or a key of their own."""
    for scheme, security in [("tcp", Security()), ("tls", Security.temporary())]:
        with suppress(Exception):
            comm = await asyncio.wait_for(
                connect(f"{scheme}://127.0.0.1:{port}", **security.get_connection_args("client")), 0.3
            )
            comm.abort()
            return True
    return False


def test_ctrl_c_prints_partial_tables_and_ends_the_embedded_workers(site, run):
    site.gate.touch()
    client = site.client("--workers", "2")
    site.stalled()
    family = [psutil.Process(client.pid), *psutil.Process(client.pid).children()]
    addresses = {own.laddr.ip for member in family for own in member.net_connections() if own.status == "LISTEN"}
    assert len(family) == 3 and addresses == {"127.0.0.1"}
    ports = [own.laddr.port for member in family for own in member.net_connections() if own.status == "LISTEN"]
    assert not any(asyncio.run(answers_a_stranger(port)) for port in ports)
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
        site.worker("stale", "from simstudy import _version; _version.__version__ = '0.0.1'")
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
    assert "Traceback" not in err and "distributed." not in err


def test_sigterm_stops_a_long_replicate_and_leaves_a_shared_cluster_to_others(site):
    huge = STUDY.replace('file = "frame.csv"', 'size = 300000\nvariables = { y = "normal()" }').replace(
        "= 40", "= 200000"
    )
    site.study.write_text(huge[: huge.index("[methods")] + '[methods.m]\nimpute = "mean"\nvariance = "jackknife"')
    site.scheduler()
    site.worker("a")
    client = site.client("--scheduler", site.folder / "scheduler.json", "--wait", "100")
    assert any(line.startswith("Expected time") for line in client.stderr)
    assert any("left" in line for line in client.stderr)
    site.worker("stranger", WITHOUT_SIMSTUDY)
    with Client(site.address, set_as_default=False) as other:
        client.terminate()
        out, err = client.communicate(timeout=60)
        assert client.returncode == 143 and out.startswith("PARTIAL") and "Traceback" not in err
        assert not left_on(site.address)
        other.wait_for_workers(2, timeout=120)
        assert other.gather([other.submit(abs, -1, workers=[name], pure=False) for name in ("a", "stranger")]) == [1, 1]


def test_a_site_that_requires_tls_runs_on_its_scheduler_and_embedded(site, run):
    keys = Security.temporary()
    for name, content in {"cert": keys.tls_ca_file, "key": keys.tls_client_key}.items():
        (site.folder / name).write_text(content)
        for role in ("SCHEDULER", "WORKER", "CLIENT"):
            site.environment[f"DASK_DISTRIBUTED__COMM__TLS__{role}__{name.upper()}"] = str(site.folder / name)
    site.environment["DASK_DISTRIBUTED__COMM__TLS__CA_FILE"] = str(site.folder / "cert")
    site.environment["DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION"] = "True"
    site.study.write_text(STUDY[: STUDY.index("[methods.own]")])
    site.scheduler("--protocol", "tls")
    site.worker("a")
    expected = run(site.study).replicates
    for number, flags in enumerate([["--scheduler", site.address.removeprefix("tls://"), "--wait", "100"], []]):
        client = site.client(*flags, "--out", out := site.folder / str(number))
        assert client.communicate(timeout=120) and client.returncode == 0
        same(simstudy.load(out).replicates, expected)


def test_a_workers_thread_limits_are_restored(site, run):
    def limits():
        import numba
        import scipy.linalg  # noqa: F401
        import threadpoolctl

        pools = sorted(pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas")
        return pools, numba.get_num_threads(), os.environ["OPENBLAS_NUM_THREADS"]

    site.scheduler()
    site.worker("a")
    with Client(site.address, set_as_default=False) as client:
        before = client.submit(limits, pure=False).result(120)
        result = run(
            study(replicates=8, methods={"own": {"impute": f"{site.folder}/study/mine.py:threads"}}), client=client
        )
        assert set(result.replicates.error) == {""} and client.submit(limits, pure=False).result(120) == before


def test_slurm_without_its_configuration_says_what_to_set(command):
    code, _, messages = command("run haziza-rao-2006/table2 --slurm 2")
    assert code == 2 and "DASK_JOBQUEUE__SLURM__CORES" in messages
