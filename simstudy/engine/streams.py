"""Random streams. Each is a function of the seed, the population, the stage's name and the block alone."""

import hashlib
import struct

import numpy as np
from numpy.random import Generator


def stream(seed: int, population: int, block: int, name: str) -> Generator:
    words = struct.unpack_from("<4I", hashlib.sha256(name.encode()).digest())
    if max(seed, population, block) >= 2**32:
        return Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(population, block, *words))))
    # This is the entropy that NumPy assembles from that seed and key, in most of the time that a stream takes to make.
    entropy = np.array([seed, 0, 0, 0, population, block, *words], np.uint32)
    return Generator(np.random.PCG64(np.random.SeedSequence(entropy)))
