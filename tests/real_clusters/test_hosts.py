"""Three hosts on a bridge. Each has its own network namespace, and cannot see the study's folder."""

import subprocess
import sys
import time

import pytest
from distributed import Client

HOSTS = {"host1": "10.77.0.11", "host2": "10.77.0.12", "host3": "10.77.0.13"}
SCHEDULER = "tcp://10.77.0.1:8786"
SECONDS_TO_NOTICE = 40  # Dask gives up a silent connection after 30.


def ip(line):
    subprocess.run(["ip", *line.split()], check=True)


@pytest.fixture
def hosts(site):
    ip("link add bridge type bridge")
    ip("address add 10.77.0.1/24 dev bridge")
    ip("link set bridge up")
    site.environment["NAP"] = "0.4"
    site.start(sys.executable, "-m", "distributed.cli.dask_scheduler", "--host", SCHEDULER, "--no-dashboard")
    for name, address in HOSTS.items():
        ip(f"netns add {name}")
        ip(f"link add name {name} type veth peer name eth0 netns {name}")
        ip(f"link set {name} master bridge up")
        for line in (f"address add {address}/24 dev eth0", "link set eth0 up", "link set lo up"):
            ip(f"-n {name} {line}")
        # A Dask worker ends when it loses its scheduler, so a site starts it again.
        worker = (
            f'"$0" -m distributed.cli.dask_worker {SCHEDULER} --host {address} --nthreads 1 --no-nanny --no-dashboard'
        )
        script = f'mount -t tmpfs none "$1"; while :; do {worker}; sleep 1; done'
        site.start("ip", "netns", "exec", name, "sh", "-c", script, sys.executable, site.study.parent)
    with Client(SCHEDULER, timeout=120, set_as_default=False) as client:
        client.wait_for_workers(3, timeout=300)
        yield lambda: {address.split("/")[-1].split(":")[0] for address, own in client.processing().items() if own}
    for name in HOSTS:
        ip(f"link delete {name}")
    ip("link delete bridge")


def test_a_host_that_is_cut_off_and_restored_works_again(site, hosts):
    client = site.run("--scheduler", SCHEDULER)
    site.wait_for_files(1)
    site.wait_for(lambda: hosts() == set(HOSTS.values()))
    ip("link set host2 down")
    time.sleep(SECONDS_TO_NOTICE)
    site.wait_for(lambda: HOSTS["host2"] not in hosts())
    ip("link set host2 up")
    site.wait_for(lambda: HOSTS["host2"] in hosts() or client.poll() is not None)
    assert client.poll() is None
    site.ends_unbroken(client)
