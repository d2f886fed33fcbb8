"""How a layer's inputs differ from one sample to the next."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...layers import widened
from ._signals import by_sample

_CHANNELS, _ROWS = 256, 8192
_POWER_STEPS = 12
_LEAST_NOVELTY, _MOST_NOVELTY = 0.005, 3.0


class Spread(NamedTuple):
    """Two numbers that say how far a layer's moments can be trusted.

    Attributes:
        novelty: The energy to expect in unseen directions, as a multiple of that in the samples.
        between: The share of the variance that lies between samples, not between positions.
    """

    novelty: float = 0.0
    between: float = 0.0


def spread_of(dense: Any, inputs: Sequence[Tensor]) -> Spread:
    samples = [by_sample(dense, x) for x in inputs]
    stride = math.ceil(sum(x.shape[:2].numel() for x in samples) / _ROWS)
    step = math.ceil(samples[0].shape[2] / _CHANNELS)
    # An odd stride does not keep to the same columns of an image.
    samples = [x[:, :: stride | 1] if x.shape[1] > 1 else x[::stride] for x in samples]
    samples = [widened(x[..., ::step]) for x in samples]
    rows = torch.cat([x.flatten(0, 1) for x in samples])
    means = torch.cat([x.mean(1) for x in samples])
    lengths = torch.cat([torch.full((len(x),), x.shape[1]) for x in samples]).to(rows.device)
    centre, deviation = rows.mean(0), rows.std(0, correction=0)
    if len(means) < 2 or not deviation.max() > 0:
        return Spread()
    deviation = deviation.clamp_min(0.1 * deviation[deviation > 0].median())
    rows, means = (rows - centre) / deviation, (means - centre) / deviation
    between = float(means.abs().square().mean() / rows.abs().square().mean())
    return Spread(_novelty(rows, means, lengths), min(between, 1))


def _novelty(rows: Tensor, means: Tensor, lengths: Tensor) -> float:
    """It grows as the moments of two clusters of the samples disagree.

    Samples that are held out at random look like the rest, and show no overfitting. Clusters do:
    after five photographs, their moments agree in a network's first layers and not in its last.
    """
    direction = means[means.norm(dim=1).argmax()].conj()
    for _ in range(_POWER_STEPS):  # towards the means' principal axis
        direction = torch.nn.functional.normalize(means.mH @ (means @ direction), dim=0)
    ranks = (means @ direction).real.argsort().argsort()
    first = (2 * ranks < len(means)).repeat_interleave(lengths)
    a, b = (part.mH @ part for part in (rows[first], rows[~first]))
    cosine = float((a * b.conj()).real.sum() / (a.norm() * b.norm()).clamp_min(1e-30))
    return min(max((1 - cosine**2) / max(2 * cosine, 1e-3), _LEAST_NOVELTY), _MOST_NOVELTY)
