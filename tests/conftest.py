import itertools

import pytest

import simstudy
from simstudy.engine.cluster import embedded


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
