"""The orthonormal bases that a mode can have.

A basis maps the rows of an unfolding, ``size`` of them, to ``kept`` frequencies at each of
``blocks`` positions. ``forward`` projects, and ``inverse`` is its adjoint.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

# The longest mode with a learnt factor, and the longest block of cosines.
MAX_LENGTH = 1024


@lru_cache(maxsize=16)
def cosines(size: int) -> np.ndarray:
    """The orthonormal DCT-II, one frequency to a row."""
    turns = np.outer(np.arange(size), 2 * np.arange(size) + 1) % (4 * size)
    matrix = np.cos(np.arange(4 * size) * (np.pi / (2 * size)))[turns] * np.sqrt(2 / size)
    matrix[0] /= np.sqrt(2)
    return matrix


@lru_cache(maxsize=16)
def _overlap(half: int) -> np.ndarray:
    """The rotation across a border of blocks that makes the DCT a lapped orthogonal transform."""
    odd = np.arange(half) + 0.5
    fourth = np.cos(np.outer(odd, odd) * (np.pi / half)) * np.sqrt(2 / half)
    same = np.eye(half)
    flip, zero = same[::-1], 0 * same
    butterfly = np.block([[same, flip], [flip, -same]])
    turn = flip @ cosines(half).T @ fourth @ flip
    return butterfly @ np.block([[same, zero], [zero, turn]]) @ butterfly / 2


@dataclass(frozen=True, eq=False)
class Dense:
    """Any orthonormal columns."""

    matrix: np.ndarray
    blocks = 1

    @property
    def size(self) -> int:
        return self.matrix.shape[0]

    @property
    def kept(self) -> int:
        return self.matrix.shape[1]

    def forward(self, rows: np.ndarray) -> np.ndarray:
        return self.matrix.conj().T @ rows

    def inverse(self, rows: np.ndarray) -> np.ndarray:
        return self.matrix @ rows


@dataclass(frozen=True)
class Identity:
    """The mode as it is."""

    size: int
    blocks = 1

    @property
    def kept(self) -> int:
        return self.size

    def forward(self, rows: np.ndarray) -> np.ndarray:
        return rows

    inverse = forward


@dataclass(frozen=True)
class Lapped:
    """Cosines on overlapping blocks. They cost no bytes, and they keep an edge local."""

    size: int
    block: int
    kept: int

    @property
    def blocks(self) -> int:
        return -(-self.size // self.block)

    def forward(self, rows: np.ndarray) -> np.ndarray:
        whole, tail = divmod(self.size, self.block)
        rows = self._lap(rows.copy(), adjoint=False) if self.blocks > 1 else rows
        out = np.zeros((self.kept, self.blocks, rows.shape[1]), rows.dtype)
        body = rows[: self.size - tail].reshape(whole, self.block, -1)
        np.matmul(cosines(self.block)[: self.kept], body, out=out[:, :whole].swapaxes(0, 1))
        if tail:
            out[:tail, whole] = cosines(tail)[: self.kept] @ rows[-tail:]
        return out.reshape(-1, rows.shape[1])

    def inverse(self, rows: np.ndarray) -> np.ndarray:
        whole, tail = divmod(self.size, self.block)
        parts = rows.reshape(self.kept, self.blocks, -1)
        out = np.empty((self.size, rows.shape[1]), rows.dtype)
        body = out[: self.size - tail].reshape(whole, self.block, -1)
        np.matmul(cosines(self.block)[: self.kept].T, parts[:, :whole].swapaxes(0, 1), out=body)
        if tail:
            out[-tail:] = cosines(tail)[: self.kept].T @ parts[:tail, whole]
        return self._lap(out, adjoint=True)

    def _lap(self, rows: np.ndarray, adjoint: bool) -> np.ndarray:
        whole, tail = divmod(self.size, self.block)
        half = self.block // 2
        for first, count, reach in ((1, whole - 1, half), (whole, 1, min(half, tail))):
            if count and reach > 1:
                start = first * self.block - reach
                span = self.block if first < whole else 2 * reach
                borders = rows[start : start + count * span].reshape(count, span, -1)
                turn = _overlap(reach).T if adjoint else _overlap(reach)
                borders[:, : 2 * reach] = turn @ borders[:, : 2 * reach]
        return rows


@dataclass(frozen=True, eq=False)
class Learnt(Dense):
    """A Tucker factor, as a product of Householder reflections with quantised vectors.

    Whatever the integers are, the product is orthonormal, and it stores no entry that
    orthogonality implies.

    Attributes:
        vectors: Integers (size, kept, 1), or (size, kept, 2) if complex, below the diagonal.
        precision: The step of each column is 2 ** (-precision / 2).
        smooth: Whether the rows are cosine frequencies.
    """

    vectors: np.ndarray
    precision: np.ndarray
    smooth: bool

    @classmethod
    def of(cls, vectors: np.ndarray, precision: np.ndarray, smooth: bool) -> "Learnt":
        """Multiply the reflections out, in their compact WY form."""
        size, rank, _ = vectors.shape
        leading = np.eye(size, rank)
        columns = leading + join_parts(vectors.astype(float)) * 2.0 ** (-precision / 2)
        triangle = np.triu(columns.conj().T @ columns)
        triangle[np.diag_indices(rank)] /= 2
        matrix = leading - columns @ np.linalg.solve(triangle, columns[:rank].conj().T)
        return cls(cosines(size).T @ matrix if smooth else matrix, vectors, precision, smooth)


# Those that can be stored.
Basis = Identity | Lapped | Learnt


def reflectors(factor: np.ndarray) -> np.ndarray:
    """The Householder vectors of orthonormal columns, below the diagonal.

    They are the L of an LU factorisation in which each pivot is moved away from zero by 1.
    """
    lower, upper = np.zeros_like(factor, order="F"), np.zeros_like(factor[: factor.shape[1]])
    for j in range(factor.shape[1]):
        column = factor[j:, j] - lower[j:, :j] @ upper[:j, j]
        pivot = column[0] + (column[0] / abs(column[0]) if abs(column[0]) > 1e-300 else 1)
        lower[j + 1 :, j] = column[1:] / pivot
        upper[j, j + 1 :] = factor[j, j + 1 :] - lower[j, :j] @ upper[:j, j + 1 :]
    return lower


def split_parts(values: np.ndarray) -> np.ndarray:
    """Real and imaginary parts along a new last axis, which has length 1 for real values."""
    return np.ascontiguousarray(values)[..., None].view(values.real.dtype)


def join_parts(parts: np.ndarray) -> np.ndarray:
    """Undo `split_parts`, for float64."""
    return (np.ascontiguousarray(parts).view(complex) if parts.shape[-1] == 2 else parts)[..., 0]


def unfold(tensor: np.ndarray, mode: int) -> np.ndarray:
    """The matrix with a row for each index of ``mode``."""
    return np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)


def fold(rows: np.ndarray, mode: int, shape: Sequence[int]) -> np.ndarray:
    """Undo `unfold`. The length of ``mode`` may have changed."""
    return np.moveaxis(rows.reshape(len(rows), *shape[:mode], *shape[mode + 1 :]), 0, mode)


def project(tensor: np.ndarray, bases: Sequence[Basis | Dense]) -> np.ndarray:
    """The core of ``tensor``."""
    return _each_mode(tensor, [basis.forward for basis in bases], _shrinking_first(bases))


def expand(core: np.ndarray, bases: Sequence[Basis | Dense]) -> np.ndarray:
    """The tensor of ``core``."""
    return _each_mode(core, [basis.inverse for basis in bases], _shrinking_first(bases)[::-1])


def _shrinking_first(bases: Sequence[Basis | Dense]) -> list[int]:
    return sorted(range(len(bases)), key=lambda m: bases[m].kept * bases[m].blocks / bases[m].size)


def _each_mode(
    tensor: np.ndarray, maps: Sequence[Callable[[np.ndarray], np.ndarray]], order: Sequence[int]
) -> np.ndarray:
    for mode in order:
        tensor = fold(maps[mode](unfold(tensor, mode)), mode, tensor.shape)
    return tensor
