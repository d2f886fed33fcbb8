"""The course of a Tucker fit: ranks, start, sweeps, result."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..linalg import energy, to_host
from ._canonical import all_orthogonal
from ._checks import InputError
from ._diagnose import diagnoser
from ._hosvd import hosvd_within, sketched_hosvd, truncation_order
from ._ranks import check_max_error, tucker_ranks
from ._request import Request
from ._results import TuckerFit
from ._starts import given_factors, with_random_starts
from .data import Data, Slabs, Team
from .engine import Factors, StopReason, solve
from .objectives import Compression


def fit_tucker(
    request: Request,
    read: Callable[[], Data],
    rank: Any,
    max_error: float | None,
    fixed: Sequence[int] = (),
    hooi: bool = False,
    unweighted: Slabs | None = None,
) -> TuckerFit:
    """``read`` is called once the ranks and the start are known to be sound."""
    modes, init, dtype = request.modes, request.options.init, request.partition.dtype
    held = [index for index, tie in enumerate(request.groups) if set(tie) & set(fixed)]
    given, ranks, start = init is not None and not isinstance(init, str), [], None
    with request.team.together():
        if not set(fixed) <= set(modes) or len(held) == len(request.groups) or (held and not given):
            raise ValueError(
                f"fixed={tuple(fixed)} must name some, not all, of the modes {modes}, "
                "and init must give the factors"
            )
        if max_error is not None:
            check_max_error(max_error, dtype, rank, init)
            if len(request.groups) < len(modes):
                raise InputError("max_error", "cannot choose for tied modes", "give a rank")
        elif rank is None and not given:
            raise ValueError("give a rank, or max_error to have the ranks chosen")
        else:
            found = [x.shape[-1] for x in given_factors(init)] if rank is None else rank
            ranks = tucker_ranks(found, request)
            start = request.given_start(ranks, held)
    request.team.require_equal("rank, max_error and method", (ranks, max_error, held, hooi))
    data = read()
    free = [index for index in range(len(request.groups)) if index not in held]
    objective = Compression(data, request.axes, free, hooi)
    if max_error is None:
        return _fit_at(request, objective, ranks, start, unweighted)

    # The margin covers rounding, which could else put the error a hair above the target.
    target = max_error - 8 * torch.finfo(dtype).eps
    while True:
        start = hosvd_within(data.filled(), [tie[0] for tie in request.axes], data.energy, target)
        fit = _fit_at(request, objective, [x.shape[2] for x in start], start, unweighted)
        if fit.worst_error <= max_error or fit.report.reason is StopReason.CALLBACK:
            return fit
        if target == 0:
            raise InputError(
                "max_error",
                f"is out of reach: rounding leaves an error of {fit.worst_error:.2g} at full rank",
                "raise it or use double precision",
            )
        target = target / 2 if target > max_error / 16 else 0


def _fit_at(
    request: Request,
    whole: Compression,
    ranks: Sequence[int],
    given: Factors | None,
    unweighted: Slabs | None,
) -> TuckerFit:
    options, data, axes, free = request.options, whole.data, whole.axes, whole.order
    tensor, leading = data.tensor, [tie[0] for tie in axes]
    cheapest = truncation_order(tensor, dict(zip(leading, ranks, strict=True)))
    narrow = [i for i in map(leading.index, cheapest) if ranks[i] < tensor.shape[leading[i]]]
    objective = whole
    if options.shift == "auto" and not whole.hooi:
        # Any order climbs. This one begins on the contractions that the start leaves behind.
        objective = replace(whole, order=[i for i in narrow[::-1] if i in free] or free[:1])
    if data.mask is not None and (options.starts or 1) > 1:
        raise InputError("starts", "must be 1 with a mask", "fit again with other seeds")

    def start() -> tuple[Factors, Any]:
        generator, factors = options.generator(stream=2), dict(enumerate(given or ()))
        cache = {frozenset[int](): data.filled()}
        if given is None:
            wanted = {leading[index]: ranks[index] for index in narrow}
            steps = sketched_hosvd(cache[frozenset()], wanted, generator)
            for index, (factor, part) in zip(narrow, steps, strict=True):
                factors[index] = factor
                if len(axes) == len(request.modes) and (options.starts or 1) == 1:
                    cache[frozenset(factors)] = part
        for index in set(range(len(axes))) - set(factors):
            identity = torch.eye(ranks[index], dtype=tensor.dtype, device=tensor.device)
            factors[index] = identity.expand(tensor.shape[0], -1, -1)
        still = [index for index in factors if index not in objective.order]
        first = [factors[index] for index in range(len(axes))]
        first = with_random_starts(first, options.starts or 1, generator, still)
        return [request.team.first(x) for x in first], cache

    state, report = solve(request.problem(objective, start))
    core, residual = objective.core(state.factors, state.cache), state.now.loss
    holders = Team() if any(tensor.axis in tie for tie in axes) else request.team
    if objective.resolves(residual):  # so it is ‖A‖² − f, which the core gives more exactly
        residual = data.energy - to_host(holders.sum(energy(core)))
    if data.mask is not None or (objective.resolves(state.now.loss) and data.cancels(residual)):
        residual = data.residual(data.tucker(core, objective.by_axis(state.factors)))
    core, factors = all_orthogonal(core, state.factors, axes, free, holders)
    if unweighted is None:
        core = data.unscaled(core)
    else:
        core = objective.core(factors, {frozenset(): unweighted}).contiguous()
    errors = np.sqrt(residual / np.where(data.energy > 0, data.energy, 1))
    fit = TuckerFit(
        core=core.view(*request.batch, *core.shape[1:]),
        factors=request.present(request.per_mode(factors)),
        modes=request.modes,
        relative_error=float(data.relative(residual)),
        errors=torch.from_numpy(errors).view(request.batch) if request.batch else None,
        conjugate=request.conjugate,
        coordinates=request.coordinates,
        report=report,
    )
    if data.mask is None:
        fit._diagnose = diagnoser(whole, state.factors, state.now, request.batch)
    return fit
