"""Random streams. Each is a function of the seed, the population, the stage's name and the block alone."""

import hashlib
from functools import lru_cache

import numpy as np
from numpy.random import Generator


@lru_cache(maxsize=4096)
def _words(name: str) -> list[int]:
    return np.frombuffer(hashlib.sha256(name.encode()).digest()[:16], "<u4").tolist()


def stream(seed: int, population: int, block: int, name: str) -> Generator:
    words = _words(name)
    if max(seed, population, block) < 2**32:
        # What SeedSequence would assemble from a spawn key, slowly.
        entropy = np.array([seed, 0, 0, 0, population, block, *words], np.uint32)
        return Generator(np.random.PCG64(np.random.SeedSequence(entropy)))
    return Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(population, block, *words))))
