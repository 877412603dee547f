import itertools
import os
import shlex
import sys
from pathlib import Path

import pytest

import simstudy
from simstudy.cli.main import main
from simstudy.cluster.clients import embedded

# So that the processes that tests start find this checkout.
os.environ["PYTHONPATH"] = str(Path(__file__).parents[1])
# These start daemons and make networks. scripts/cluster-test names the folder, and so does collect it.
collect_ignore = ["real_clusters"]


@pytest.fixture(scope="session")
def client():
    with embedded(2) as own:
        yield own


@pytest.fixture
def run(client, tmp_path):
    numbers = itertools.count()

    def start(study, **options):
        return simstudy.run(study, **{"out": tmp_path / f"run{next(numbers)}", "client": client} | options)

    return start


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)

    def call(line):
        monkeypatch.setattr(sys, "argv", ["simstudy", *shlex.split(line)])
        with pytest.raises(SystemExit) as exit:
            main()
        return exit.value.code, *capsys.readouterr()

    return call
