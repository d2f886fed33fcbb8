"""Values for the gaps that are cheap to code. They are never decoded, so any will do."""

import math

import numpy as np

from ._bases import expand, project
from ._plan import StepRule, fixed_step, make_plan, starting_bases
from ._quantize import Estimate, energy

# The threshold falls by this factor for each choice of bases, in this many turns.
_FALL, _TURNS = 3.5, 3
_OVER_RELAXATION = 1.3


def interpolate(tensor: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Fill each gap with the mean of the smallest aligned block around it that has data."""
    return np.where(gaps, _block_means(tensor, gaps), tensor) if gaps.any() else tensor


def complete(tensor: np.ndarray, gaps: np.ndarray, rule: StepRule) -> np.ndarray:
    """Fill the gaps from the large entries of the core, again and again with a falling threshold.

    A gap then continues the structure around it, and makes no edge that would cost bits. The
    threshold starts above the error of `interpolate`, and ends at the step that ``rule`` gives.
    """
    means, places = _block_means(tensor, gaps), np.flatnonzero(gaps)
    filled = np.ascontiguousarray(np.where(gaps, means, tensor))
    entries = filled.reshape(-1)
    roughness = math.sqrt(energy(filled - means) / (filled.size - len(places)))
    last = rule(Estimate.of([project(filled, starting_bases(filled.shape))]))
    stages = max(math.ceil(math.log(max(10 * roughness / last, 1), _FALL)), 1)
    for stage in range(min(stages, 12), 0, -1):
        plan = make_plan(filled, fixed_step(last * _FALL**stage))
        for turn in range(_TURNS):
            core = project(filled, plan.bases)
            core = core * (np.abs(core) > plan.step * _FALL ** (-(turn + 0.5) / _TURNS))
            change = expand(core, plan.bases).take(places) - entries[places]
            entries[places] += _OVER_RELAXATION * change
    return filled


def _block_means(tensor: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    sums, counts = np.where(gaps, 0, tensor), (~gaps).astype(np.float32)
    for axis, size in enumerate(tensor.shape):
        sums, counts = (np.add.reduceat(x, np.arange(0, size, 2), axis) for x in (sums, counts))
    means = interpolate(sums / np.maximum(counts, 1), counts == 0)
    for axis, size in enumerate(tensor.shape):
        means = means.take(np.arange(size) // 2, axis)
    return means
