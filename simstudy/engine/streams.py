"""Random streams. Each is a function of the seed, the population, the stage's name and the block alone."""

import hashlib

import numpy as np
from numpy.random import Generator


def stream(seed: int, population: int, block: int, name: str) -> Generator:
    words = np.frombuffer(hashlib.sha256(name.encode()).digest()[:16], "<u4").tolist()
    return Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(population, block, *words))))
