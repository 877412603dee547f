"""What `scripts/cluster-test` runs. These tests start daemons and make networks, so they run nowhere else."""

import os
import subprocess
import sys
import time

import pandas as pd
import pytest

import simstudy

if not os.environ.get("SIMSTUDY_IN_NAMESPACES"):
    pytest.exit("run these with scripts/cluster-test")

STUDY = """
replicates = 1200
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
variance = "auto"
[methods.own]
impute = "mine.py:impute"
"""
PLUG_IN = """
import os, time

def impute(sample, rng):
    time.sleep(float(os.environ.get("NAP", 0)))
    return sample.fillna(rng.normal())
"""


class Site:
    """A study, and processes that end with the test. Those sleep in each replicate, so that a test can step in."""

    def __init__(self, folder):
        self.folder, self._processes = folder, []
        self.environment = os.environ | {"NAP": "0.2"}
        (folder / "study").mkdir()
        self.study, self.out = folder / "study/s.toml", folder / "study/out"
        self.study.write_text(STUDY)
        (folder / "study/mine.py").write_text(PLUG_IN)
        pd.DataFrame({"y": range(300)}).to_csv(folder / "study/frame.csv", index=False)
        self.unbroken = simstudy.run(self.study, out=folder / "study/unbroken", workers=1)

    def start(self, *command, **options):
        options = {"env": self.environment, "cwd": self.folder} | options
        self._processes.append(subprocess.Popen(list(map(str, command)), **options))
        return self._processes[-1]

    def run(self, *flags):
        command = [sys.executable, "-m", "simstudy", "run", self.study, "--out", self.out, *flags]
        return self.start(*command, stderr=subprocess.PIPE, text=True)

    def wait_for(self, condition):
        deadline = time.monotonic() + 300
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.2)

    def wait_for_files(self, count):
        self.wait_for(lambda: len(list(self.out.glob("replicates/*"))) >= count)

    def ends_unbroken(self, client):
        messages = client.communicate(timeout=600)[1]
        assert client.returncode == 0 and "Traceback" not in messages, messages
        for name in ("replicates", "summary"):
            pd.testing.assert_frame_equal(getattr(simstudy.load(self.out), name), getattr(self.unbroken, name))
        return messages

    def close(self):
        for process in self._processes:
            process.kill()


@pytest.fixture
def site(tmp_path):
    yield (own := Site(tmp_path))
    own.close()
