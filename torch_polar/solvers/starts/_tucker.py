"""Where a Tucker fit with nothing missing begins."""

from dataclasses import replace

import torch

from ...linalg import nudged
from ..data import Ranks, core_size
from ..engine import Factors, Options, Problem, Start, solve
from ..objectives import Compression

# So few entries, with unfoldings of so few numbers, get HOOI's sweeps and so many starts.
_FEW_ENTRIES, _FEW_NUMBERS, _STARTS_WHEN_FEW = 4096, 1 << 16, 8


def narrow_factors(objective: Compression, ranks: Ranks) -> list[int]:
    """The factors that are not square, in the order that the start finds them."""
    data, leading = objective.data, list(ranks)
    return [leading.index(a) for a in data.truncation_order(ranks) if ranks[a] < data.shape[a]]


def tucker_start(
    objective: Compression, ranks: Ranks, adaptive: bool, generator: torch.Generator
) -> Start:
    """The truncated HOSVD. For a dense tensor it is sequential, and leaves its contractions."""
    data, leading = objective.data, list(ranks)
    untied = all(len(axes) == 1 for axes in objective.axes)
    few = adaptive and untied and _has_few_entries(objective, ranks)
    wanted = {leading[index]: ranks[leading[index]] for index in narrow_factors(objective, ranks)}
    found, cache = {}, {}
    steps = data.hosvd(wanted, generator, "thorough" if few else "usual")
    for axis, (factor, part) in zip(wanted, steps, strict=True):
        found[axis] = factor
        if part is not None:
            cache[frozenset(map(leading.index, found))] = part
    for axis in ranks.keys() - found.keys():
        identity = torch.eye(ranks[axis], dtype=data.dtype, device=data.device)
        found[axis] = identity.expand(data.shape[0], -1, -1)
    factors = [found[axis] for axis in leading]
    if few:
        return Start(_after_hooi(objective, factors, generator), None, _STARTS_WHEN_FEW)
    return Start(factors, cache if untied else None)


def _has_few_entries(objective: Compression, ranks: Ranks) -> bool:
    """Whether the start should be searched for, and that can be afforded.

    A few nonzero entries fall into groups that share no fibre, and each choice among the groups is
    a local maximum. A polar step cannot trade one group for another, as HOOI's SVD does.
    """
    shape = objective.data.shape
    small = max(shape) * core_size(shape, ranks) <= _FEW_NUMBERS * min(ranks.values())
    return small and objective.data.is_sparser_than(_FEW_ENTRIES)


def _after_hooi(objective: Compression, factors: Factors, generator: torch.Generator) -> Factors:
    # Where an unfolding lacks rank, a nudge makes its spare singular vectors point at entries.
    factors = [
        objective.communicator.broadcast(nudged(x, 1e-3, generator)) if i in objective.order else x
        for i, x in enumerate(factors)
    ]
    # HOOI may rest for a sweep and then leap, so it is judged on several at a time.
    hooi = replace(objective, order=sorted(objective.order), hooi=True)
    for _ in range(25):
        state, report = solve(Problem(hooi, Options(tol=0, gtol=0, max_iter=4)), Start(factors))
        factors = state.factors
        if report.objective[-1] <= report.objective[0] * (1 + 1e-5):
            break
    return factors
