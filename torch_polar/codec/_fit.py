"""The smallest packed tile that meets an error, or the most accurate one that meets a size.

Estimates only steer. Whatever is returned was decoded and measured against the goal.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ._bases import Basis, expand, join_parts, project, split_parts
from ._fill import complete, interpolate
from ._model import Model
from ._original import Errors, Original
from ._plan import Plan, StepRule, fixed_step, make_plan
from ._quantize import Estimate, centroids, energy, quantize, spread
from ._search import largest_within
from ._tile import Grid, Tile

# In a tile's units. A finer step would drown in rounding, and a coarser one leaves only zeros.
STEPS = (2.0**-40, 2.0**14)
# Under a bound on every entry, the core's step over that bound. The grid mends what is left.
_STEP_PER_BOUND = 2.7

Candidate = tuple[Tile, Errors]


@dataclass(frozen=True, eq=False)
class _Projection:
    """A tensor in quantised bases, whose core is yet to be quantised."""

    bases: list[Basis]
    core: np.ndarray
    estimate: Estimate

    @classmethod
    def of(cls, tensor: np.ndarray, plan: Plan, step: float) -> "_Projection":
        bases = plan.quantized(step)
        core = split_parts(project(tensor, bases))
        lost = 0.0
        if any(basis.kept < getattr(basis, "block", basis.size) for basis in bases):
            lost = energy(tensor) - (kept := energy(core))
            if lost < 1e-10 * kept:  # the difference is mostly rounding
                lost = energy(tensor - expand(join_parts(core), bases))
        return cls(bases, core, Estimate.of([core], lost, most=1 << 14))

    def tile(self, original: Original, step: float, offsets: tuple[int, int] | None = None) -> Tile:
        offsets = offsets or centroids(self.core, step)[0]
        model = Model(self.bases, quantize(self.core, step), step, offsets)
        return Tile(original.gaps, original.range, model)

    def tile_with_error(self, original: Original, squared: float) -> Tile:
        """The bases are orthonormal, so the core's error corrects the estimate of the data's."""
        step = step_for_error(self.estimate, squared)
        offsets, error = centroids(self.core, step)
        excess = self.estimate.lost + error - self.estimate.error(step)
        step = step_for_error(self.estimate, max(squared - excess, squared / 2), step)
        return self.tile(original, step, offsets)


def step_for_error(estimate: Estimate, budget: float, start: float = 0) -> float:
    """The step at which the squared error is about ``budget``."""
    start = start or math.sqrt(12 * budget / estimate.counts.sum())
    found = largest_within(
        lambda step: (estimate.error(step), step), budget, start, STEPS, tolerance=0.002, power=1.5
    )
    return found or min(max(start / 4, STEPS[0]), STEPS[1])


def step_for_bits(estimate: Estimate, bits: float) -> float:
    """The step at which the size is about ``bits``."""
    start = 1 / max(float(np.median(estimate.magnitudes)), STEPS[0])
    limits = 1 / STEPS[1], 1 / STEPS[0]
    found = largest_within(
        lambda x: (estimate.bits(1 / x), 1 / x), bits, start, limits, tolerance=0.02, trials=20
    )
    return found or STEPS[1]


def smallest(original: Original, budget: float, bound: float) -> Candidate:
    """The smallest tile with a squared error within ``budget`` and no error beyond ``bound``.

    Both are in the tile's units, and either may be infinite.
    """
    assert original.range
    low, high = original.range.limits
    # The range alone decodes to the value in it that is nearest to zero.
    nearest = min(max(low, 0), high)
    farthest = max(high - nearest, nearest - low)
    if farthest <= bound and farthest**2 <= budget:
        blank = original.measure(Tile(original.gaps, original.range))
        if blank[1].squared <= budget and blank[1].largest <= bound:
            return blank
    best = None
    for tile, errors in _candidates(original, budget, bound):
        if errors.squared <= budget and (best is None or len(tile.data) < len(best[0].data)):
            best = tile, errors
    size = len(best[0].data) if best else math.inf
    for tile, errors in _plain_candidates(original, budget, bound, size):
        if errors.squared <= budget and len(tile.data) < size:
            best, size = (tile, errors), len(tile.data)
    assert best
    return best


def _candidates(original: Original, budget: float, bound: float) -> Iterator[Candidate]:
    """Tiles with a Tucker form that keep ``bound``. They may exceed the ``budget``."""
    assert original.range
    unit = original.range.spacing if original.range.number.is_integer else 0
    if original.observed * STEPS[0] ** 2 < budget < math.inf:
        found = _within_budget(original, budget, unit)
        if found and found[1].largest <= bound:
            yield found
            bound = math.inf
        elif found:
            yield _corrected(original, found[0], bound)
    # Once nearly every integer must be right, it may be cheaper to have them all right.
    if budget < 0.05 * original.observed * unit**2:
        bound = 0
    if STEPS[0] < (half := _grid_step(original, bound) / 2) < math.inf:
        tensor, plan = _planned(original, fixed_step(min(_STEP_PER_BOUND * half, STEPS[1])))
        tile = _Projection.of(tensor, plan, plan.step).tile(original, plan.step)
        yield _corrected(original, tile, bound)


def _within_budget(original: Original, budget: float, unit: float) -> Candidate | None:
    # Rounding to integers adds its own error, and the gaps' share of the error is free.
    target = max(budget - original.observed * unit**2 / 12, budget / 2)
    target *= (original.tensor.size / (original.tensor.size - len(original.gaps.values))) ** 0.5
    for _ in range(4):
        rule = partial(step_for_error, budget=target)
        tensor, plan = _planned(original, rule)
        projection = _balanced(tensor, plan, target)

        def trial(goal: float, projection: _Projection = projection) -> tuple[float, Candidate]:
            tile, errors = original.measure(projection.tile_with_error(original, goal))
            return errors.squared, (tile, errors)

        limits = max(target / 100, 1.001 * projection.estimate.lost), 100 * target
        found = largest_within(trial, budget, 0.996 * target, limits, tolerance=0.025, trials=6)
        if found:
            return found
        target /= 2
    return None


def _balanced(tensor: np.ndarray, plan: Plan, target: float) -> _Projection:
    """Quantise the factors so that the core is left about the same step as theirs."""

    def trial(step: float) -> tuple[float, _Projection]:
        projection = _Projection.of(tensor, plan, step)
        balanced = 0.8 < step_for_error(projection.estimate, target) / step < 1.25
        return (target if balanced else projection.estimate.error(step)), projection

    found = largest_within(trial, target, plan.step, STEPS, tolerance=0.05, power=1.5, trials=4)
    return found or _Projection.of(tensor, plan, max(plan.step / 8, STEPS[0]))


def _planned(original: Original, rule: StepRule) -> tuple[np.ndarray, Plan]:
    tensor = original.tensor
    if len(original.gaps.values):
        tensor = complete(tensor, original.gaps.mask, rule)
    return tensor, make_plan(tensor, rule)


def _grid_step(original: Original, bound: float) -> float:
    """The widest grid whose nearest point, once rounded to the type, is within ``bound``."""
    assert original.range
    number, exponent = original.range.number, original.range.exponent
    if bound == math.inf:
        return bound
    if number.is_integer:
        return math.ldexp(2 * math.floor(math.ldexp(min(bound, 2), exponent)) + 1, -exponent)
    bound = min(bound, 2) * 0.999 / math.sqrt(number.parts)
    # The entry itself is a number of the type, so rounding at most doubles the distance to it.
    return max(2 * bound - original.range.spacing, bound)


def _corrected(original: Original, tile: Tile, bound: float) -> Candidate:
    """Move the entries that are off by more than ``bound`` back within it."""
    step = max(_grid_step(original, bound), STEPS[0])
    wanted = split_parts(original.tensor)
    approximation = tile.approximation().reshape(wanted.shape)
    integers = np.rint((wanted - approximation) / step).astype(np.int64)
    assert original.range
    # Clipping to the range mends these for nothing.
    low, high = original.range.limits
    integers[np.abs(wanted - approximation.clip(low, high)) < step / 2] = 0
    integers[original.gaps.mask] = 0
    grid = Grid(integers, step) if integers.any() else None
    return original.measure(Tile(original.gaps, original.range, tile.model, grid), bound)


def _plain_candidates(
    original: Original, budget: float, bound: float, size: float
) -> Iterator[Candidate]:
    """Tiles without a Tucker form that may be smaller than ``size``: for spikes and labels."""
    assert original.range
    finest = max(_grid_step(original, 0), STEPS[0])
    widest = min(_grid_step(original, bound), 4)
    start = min(max(math.sqrt(12 * budget / original.observed), finest), widest)
    if finest <= widest:
        parts = split_parts(interpolate(original.tensor, original.gaps.mask))

        def trial(step: float) -> tuple[float, Candidate]:
            grid = Grid(np.rint(parts / step).astype(np.int64), step)
            tile, errors = original.measure(Tile(original.gaps, original.range, None, grid), bound)
            return errors.squared, (tile, errors)

        if _grid_bytes(parts, start) < 1.3 * size:
            limits = finest, widest
            found = largest_within(trial, budget, start, limits, tolerance=0.02, power=2, trials=6)
            yield found or trial(max(start / 4, finest))[1]
    # Deflate gains little on the last bits of measurements, and much on repeated values.
    if size > original.values.nbytes / 3:
        yield original.verbatim(), Errors(0, 0)


def _grid_bytes(parts: np.ndarray, step: float) -> float:
    """The entropy of a sample of a grid, after the differences that suit it."""
    places = [np.unravel_index(spread(parts.size, 2048), parts.shape)]
    signs, unused = np.ones(1), set(range(parts.ndim - 1))

    def entropy(places: list[tuple[np.ndarray, ...]], signs: np.ndarray) -> float:
        values = signs @ np.rint(np.array([parts[at] for at in places]) / step)
        # Large values are counted by their leading bits, and their other bits are paid in full.
        low = np.maximum(np.frexp(values)[1] - 3, 0)
        shares = np.unique(np.trunc(np.ldexp(values, -low)) + 16 * low, return_counts=True)[
            1
        ] / len(low)
        return float(low.mean() - shares @ np.log2(shares))

    best = entropy(places, signs)
    while unused and len(places) < 8:
        signs = np.concatenate([signs, -signs])
        trials = {
            x: places
            + [(*at[:x], np.abs(at[x] - 1) % parts.shape[x], *at[x + 1 :]) for at in places]
            for x in unused
        }
        found, axis = min((entropy(trial, signs), axis) for axis, trial in trials.items())
        if found >= best:
            break
        best, places, unused = found, trials[axis], unused - {axis}
    return best * parts.size / 8


def most_accurate(original: Original, size: int) -> Candidate:
    """The tile of least error in at most ``size`` bytes, which must hold its gaps and its range."""
    blank = original.measure(Tile(original.gaps, original.range))
    if not blank[1].squared:
        return blank
    best, bits, spare = blank, 8.0 * (size - len(blank[0].data)), size - len(blank[0].data)
    for _ in range(3):
        tensor, plan = _planned(original, partial(step_for_bits, bits=max(bits, 1)))
        projection = _Projection.of(tensor, plan, plan.step)

        def trial(x: float, projection: _Projection = projection) -> tuple[float, Tile]:
            tile = projection.tile(original, 1 / x)
            if original.fill_value is not None:  # it may need exact entries, which take room
                tile = original.measure(tile)[0]
            return len(tile.data), tile

        limits = 1 / STEPS[1], 1 / STEPS[0]
        tile = largest_within(trial, size, 1 / plan.step, limits, tolerance=0.01, power=0.7)
        found = original.measure(tile) if tile else blank
        best = min(best, found, key=lambda candidate: candidate[1].squared)
        if tile and tile.model and 0.8 < tile.model.step / plan.step < 1.25:
            break
        # The plan was made for another step, so correct its estimate of the size.
        bits *= min(max(spare / max(trial(1 / plan.step)[0] - size + spare, 1), 0.25), 4)
    plain = _plain_candidates(original, best[1].squared, math.inf, size + 1)
    for tile, errors in plain:
        if len(tile.data) <= size and errors.squared <= best[1].squared:
            best = tile, errors
    return best
