"""Choosing a basis for each mode: a learnt factor where it saves more bits than it costs."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ._bases import (
    MAX_LENGTH,
    Basis,
    Dense,
    Identity,
    Lapped,
    Learnt,
    cosines,
    fold,
    project,
    reflectors,
    split_parts,
    unfold,
)
from ._quantize import PRICE, Estimate, cost, energy

_SAMPLE = 1 << 15
# The step of a factor's entries, each weighted by the norm that it multiplies, over the core's.
_FACTOR_STEP = 0.8
# Bits for the description of a row that is kept.
_ROW_BITS = 8

# Gives the step that meets the goal.
StepRule = Callable[[Estimate], float]


@dataclass(frozen=True, eq=False)
class _Factor(Dense):
    """A learnt basis before it is quantised.

    Attributes:
        weights: How much an error in each column matters.
        smooth: Whether it is cheaper to code in cosines.
        entries: About what will be quantised, on the scale of the core.
    """

    weights: np.ndarray
    smooth: bool
    entries: np.ndarray

    def quantized(self, step: float) -> Learnt:
        matrix = cosines(len(self.matrix)) @ self.matrix if self.smooth else self.matrix
        precision = np.rint(2 * np.log2(np.maximum(self.weights / (_FACTOR_STEP * step), 1)))
        scaled = split_parts(reflectors(matrix) * 2 ** (precision / 2))
        vectors = np.rint(scaled * (np.abs(scaled) > 0.62)).astype(np.int64)
        return Learnt.of(vectors, precision.astype(np.int64), self.smooth)


@dataclass(frozen=True, eq=False)
class Plan:
    """A basis for each mode, and about the step that goes with them."""

    bases: Sequence[Basis | _Factor]
    step: float

    def quantized(self, step: float) -> list[Basis]:
        """The bases as they are stored, with factors as precise as a core of this step."""
        return [x.quantized(step) if isinstance(x, _Factor) else x for x in self.bases]


def fixed_step(step: float) -> StepRule:
    return lambda _: step


def make_plan(tensor: np.ndarray, rule: StepRule) -> Plan:
    """Start from cosines, and give each mode in turn the basis that is cheapest beside the others.

    Each choice drops the frequencies that are not worth their bits. If that shrinks the core much,
    a second sweep is cheap, and it learns the factors again without the noise that was dropped.
    """
    fixed = starting_bases(tensor.shape)
    core, lost = project(tensor, fixed), 0.0
    bases: list[Basis | _Factor] = [*fixed]
    step = rule(Estimate.of([core]))
    for _ in range(3):
        size, first_step = core.size, step
        for mode in sorted(range(tensor.ndim), key=tensor.shape.__getitem__):
            rows = bases[mode].inverse(unfold(core, mode))
            bases[mode] = _cheapest(rows, step)
            kept = bases[mode].forward(rows)
            lost += max(energy(rows) - energy(kept), 0) if len(kept) < len(rows) else 0
            core = fold(kept, mode, core.shape)
            factors = [x.entries for x in bases if isinstance(x, _Factor)]
            step = rule(Estimate.of([core, *factors], lost))
        if not factors or (core.size > 0.75 * size and step < 1.3 * first_step):
            break
    return Plan(bases, step)


def starting_bases(shape: tuple[int, ...]) -> list[Basis]:
    """Cosines of a length that suits most data."""
    return [_lapped(size, 12) for size in shape]


def _lapped(size: int, block: int) -> Lapped:
    """Blocks of about this length, of which the last is nearly full."""
    near = range(block - block // 4, block + block // 4 + 1)
    best = min(near, key=lambda x: -size % x / size + 0.1 * abs(x / block - 1))
    block = size if size <= near[-1] else best
    return Lapped(size, block, block)


def _cheapest(rows: np.ndarray, step: float) -> Basis | _Factor:
    size, count = rows.shape
    if size == 1:
        return Identity(1)
    norms = np.einsum("ij,ij->j", rows.conj(), rows).real
    chosen, counts = _sample_columns(norms / step**2, size)
    sample = rows.take(chosen, axis=1) / step
    total, best = min(_fixed_options(sample, counts), key=lambda option: option[0])
    if size > MAX_LENGTH:
        return best
    if size > 128 and count < 8 * size:
        # The eigenvectors would take longer than all else, so see first whether a few help.
        leading = _leading_vectors(rows, size // 8)
        coded, _, factors = _learnt_costs(leading, sample, counts, step)
        rest = best.forward(sample - leading @ (leading.conj().T @ sample))
        mixed = (coded + factors[0][0]).sum() + _row_costs(rest, counts)[0].sum()
        if mixed > total and count > size // 4:
            return best
    coded, dropped, factors = _learnt_costs(_singular_vectors(rows), sample, counts, step)
    options: list[tuple[float, Basis | _Factor]] = [(total, best)]
    for bits, factor in factors:
        total, rank = _cut(coded + bits, dropped)
        matrix, entries = factor.matrix[:, :rank].copy(), factor.entries[:, :rank]
        options.append((total, _Factor(matrix, factor.weights[:rank], factor.smooth, entries)))
    return min(options, key=lambda option: option[0])[1]


def _sample_columns(norms: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Columns, each drawn as often as it may cost bits, and how many each stands for."""
    wanted = min(max(_SAMPLE // size, 48), max(8 * _SAMPLE // size, 4))
    if len(norms) <= wanted:
        return np.arange(len(norms)), np.ones(len(norms))
    share = np.log1p(norms * (8 / size)) + 1e-9
    chance = np.minimum(share * (wanted / share.sum()), 1)
    chance[np.argpartition(norms, -wanted // 4)[-wanted // 4 :]] = 1
    chosen = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0) + (chance == 1))
    return chosen, 1 / chance[chosen]


def _squares(values: np.ndarray) -> np.ndarray:
    """Of each real and imaginary part, side by side in the rows."""
    return np.square(split_parts(values), dtype=np.float32).reshape(len(values), -1)


def _row_costs(values: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cost of each row if it is coded, and if it is dropped."""
    squares = _squares(values)
    weights = counts.astype(np.float32).repeat(squares.shape[1] // len(counts))
    return (cost(squares) @ weights).astype(float), (squares @ weights).astype(float) / PRICE


def _cut(coded: np.ndarray, dropped: np.ndarray) -> tuple[float, int]:
    """The least total cost over the number of leading rows that are kept, and that number."""
    totals = np.cumsum(coded + _ROW_BITS)
    totals[:-1] += np.cumsum(dropped[:0:-1])[::-1]
    best = int(np.argmin(totals))
    return float(totals[best]), best + 1


def _fixed_options(sample: np.ndarray, counts: np.ndarray) -> Iterator[tuple[float, Basis]]:
    size = len(sample)
    if size <= MAX_LENGTH:
        yield float(_row_costs(sample, counts)[0].sum()), Identity(size)
    for basis in dict.fromkeys(_lapped(size, x) for x in (4, 8, 16, 32, 64, 128)):
        by_row = _row_costs(basis.forward(sample), counts)
        total, kept = _cut(*(x.reshape(basis.kept, -1).sum(1) for x in by_row))
        yield total, replace(basis, kept=kept)


def _singular_vectors(rows: np.ndarray) -> np.ndarray:
    if rows.shape[1] < len(rows):
        return np.linalg.svd(rows, full_matrices=False)[0]
    return np.linalg.eigh(rows @ rows.conj().T)[1][:, ::-1].copy()


def _leading_vectors(rows: np.ndarray, rank: int) -> np.ndarray:
    """About the leading singular vectors, by a randomised range finder."""
    sketch = rows.conj().T @ np.random.default_rng(0).standard_normal((len(rows), rank))
    space = np.linalg.qr(rows @ sketch)[0]
    return space @ _singular_vectors(space.conj().T @ rows)


def _learnt_costs(
    matrix: np.ndarray, sample: np.ndarray, counts: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray, list[tuple[np.ndarray, _Factor]]]:
    """`_row_costs` in this basis, and the cost of its columns for each way to store them."""
    core = matrix.conj().T @ sample
    # An error in the factor leaks a column's large entries into its others. Where those are large
    # too, it hardly shows.
    squares = np.abs(core) ** 2
    exposed = 1 - (squares / (squares + 0.1)).sum(0) / len(matrix)
    weights = np.sqrt(squares @ (counts * exposed)) * step
    factors = []
    for smooth in (True, False):
        entries = np.tril(cosines(len(matrix)) @ matrix if smooth else matrix, -1) * weights
        bits = _row_costs(entries.T / step, np.ones(len(matrix)))[0]
        factors.append((bits, _Factor(matrix, weights, smooth, entries)))
    return *_row_costs(core, counts), factors
