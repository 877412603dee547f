"""A real Slurm of one node."""

import os
import subprocess

import pytest

CONFIGURATION = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=all Nodes=localhost Default=YES State=UP
"""
JOBQUEUE = """
jobqueue:
  slurm:
    cores: 2
    memory: 2GB
    walltime: "00:20:00"
    scheduler-options: {host: 127.0.0.1}
"""


@pytest.fixture
def slurm(site):
    """A function that runs one of its commands."""
    folder = site.folder
    (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder))
    (folder / "jobqueue.yaml").write_text(JOBQUEUE)
    site.environment |= {"SLURM_CONF": str(folder / "slurm.conf"), "DASK_CONFIG": str(folder / "jobqueue.yaml")}
    (key := folder / "munge.key").write_bytes(os.urandom(128))
    key.chmod(0o600)
    files = [
        f"--{name}={folder}/munge.{name.removesuffix('-file')}"
        for name in ("socket", "key-file", "pid-file", "seed-file")
    ]
    site.start("munged", "--foreground", "--force", *files)
    site.wait_for((folder / "munge.socket").exists)
    site.start("slurmctld", "-D")
    site.start("slurmd", "-D")

    def command(*words):
        return subprocess.run(words, env=site.environment, capture_output=True, text=True).stdout.split()

    site.wait_for(lambda: command("sinfo", "--noheader", "--format=%t") == ["idle"])
    return command


def running(slurm):
    return slurm("squeue", "--noheader", "--format=%i", "--states=running,pending")


def test_a_job_that_is_cancelled_in_mid_run_is_replaced(site, slurm):
    client = site.run("--slurm", 2)
    site.wait_for_files(3)
    first, _ = running(slurm)
    slurm("scancel", first)
    assert f"job {first} has ended. Another is submitted" in site.ends_unbroken(client)
    assert not running(slurm) and not list(site.folder.glob(".simstudy-*"))


def test_sigterm_cancels_the_jobs_and_the_run_resumes(site, slurm):
    client = site.run("--slurm", 3)
    site.wait_for_files(2)
    client.terminate()
    assert client.wait(10) == 143 and not running(slurm)
    site.environment["NAP"] = "0"
    assert "Reused" in site.ends_unbroken(site.run("--slurm", 1))


@pytest.mark.parametrize(
    ("setting", "cause"),
    [({"QUEUE": "absent"}, "Slurm did not take the job"), ({"PYTHON": "false"}, "no Slurm job gave")],
)
def test_jobs_that_cannot_work_give_one_message(site, slurm, setting, cause):
    site.environment |= {f"DASK_JOBQUEUE__SLURM__{key}": f"'{value}'" for key, value in setting.items()}
    client = site.run("--slurm", 1)
    messages = client.communicate(timeout=120)[1]
    assert client.returncode == 1 and cause in messages and "Traceback" not in messages
