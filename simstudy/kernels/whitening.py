"""A change of basis that keeps normal equations well conditioned, for model matrices whose values change."""

from dataclasses import dataclass

import numpy as np

from simstudy.kernels.compile import kernel

ALIAS_TOLERANCE = 1e-10


@dataclass
class Whitening:
    """Row j combines the columns of a model matrix into one of mean square 1, orthogonal to the others."""

    rows: np.ndarray  # (rank, columns); 0 for a column that the earlier ones span, which R leaves out too

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Whitening":
        """From (columns, units)."""
        triangle = np.linalg.qr(matrix.T, mode="r") / np.sqrt(matrix.shape[1])
        kept = list(range(len(matrix)))
        while kept:
            factor = np.asarray(np.linalg.qr(triangle[:, kept], mode="r"))
            remainders = np.zeros(len(kept))
            remainders[: len(factor)] = np.abs(factor.diagonal())
            aliased = remainders <= ALIAS_TOLERANCE * np.linalg.norm(factor, axis=0)
            if not aliased.any():
                rows = np.zeros((len(kept), len(matrix)))
                rows[:, kept] = np.tril(np.linalg.inv(factor).T)
                return cls(rows)
            del kept[aliased.argmax()]
        return cls(np.zeros((1, len(matrix))))

    def apply(self, x: np.ndarray) -> np.ndarray:
        """To (replicates, columns, units), which is overwritten."""
        _combine_in_place(self.rows, x)
        rank = len(self.rows)
        return x if rank == x.shape[1] else np.ascontiguousarray(x[:, -rank:])


@kernel
def _combine_in_place(rows: np.ndarray, x: np.ndarray) -> None:
    """Into the last columns. A row uses no later column than its own, so the last is made first."""
    replicates, columns, units = x.shape
    for r in range(replicates):
        for j in range(len(rows) - 1, -1, -1):
            own = columns - len(rows) + j
            target, scale = x[r, own], rows[j, own]
            for i in range(units):
                target[i] *= scale
            for k in range(own):
                source, multiple = x[r, k], rows[j, k]
                for i in range(units):
                    target[i] += multiple * source[i]
