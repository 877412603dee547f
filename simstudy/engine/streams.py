"""Random streams. Each is a function of the seed, the population, the stage's name and the block alone."""

import hashlib
from functools import lru_cache

import numpy as np
from numpy.random import Generator

_IN_EVERY_BLOCK = ("sample", "response:")


@lru_cache(maxsize=4096)
def _words(name: str) -> list[int]:
    return np.frombuffer(hashlib.sha256(name.encode()).digest()[:16], "<u4").tolist()


def stream(seed: int, population: int, block: int, name: str) -> Generator:
    words = _words(name)
    if name.startswith(_IN_EVERY_BLOCK) and max(seed, population, block) < 2**32:
        # The same numbers, without SeedSequence's slow reading of a spawn key. A method's plug-in may look at its key.
        entropy = np.array([seed, 0, 0, 0, population, block, *words], np.uint32)
        return Generator(np.random.PCG64(np.random.SeedSequence(entropy)))
    return Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(population, block, *words))))
