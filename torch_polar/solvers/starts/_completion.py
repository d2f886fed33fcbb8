"""Where a fit with missing entries begins."""

from collections.abc import Mapping

import numpy as np
import torch

from ...linalg import factor as polar_factor
from ...linalg import to_host
from ..data import MOST_UNFOLDED, Model, folded, unfolded
from ..engine import Options, Problem, Start, solve
from ..objectives import Carried, Completion, filled_block

_STAGES = 3


def staged_start(
    objective: Completion, ranks: Mapping[int, int], generator: torch.Generator
) -> Model:
    """Strong components first, and then weaker ones from what those leave.

    Gaps scatter a strong component, such as a mean, into noise that hides the weak ones. Columns
    fitted to that noise end up as spikes in the gaps, and sweeps do not remove them.
    """
    data = objective.data
    model: Model | None = None
    for stage in range(1, _STAGES + 1):
        factors = {} if model is None else dict(model.factors)
        for axis, rank in ranks.items():
            if not (count := rank - (factors[axis].shape[2] if model else 0)):
                continue
            columns, clear = data.next_columns(axis, count, model, generator)
            if stage < _STAGES and rank < data.shape[axis]:
                columns = columns[..., : max(1, clear)]
            known = [factors[axis]] if model else []
            factors[axis] = polar_factor(torch.cat([*known, columns], 2))
        listed = [factors[axis] for axis in objective.axes]
        model = objective.model(listed, model and Carried(model, stale=True), rough=True)
        model, settled = _sharpened(objective, model)
        if all(factors[axis].shape[2] == rank for axis, rank in ranks.items()):
            break
        model = model if settled else swept(objective, model)
    assert model is not None
    return model


def start_from_means(
    objective: Completion, ranks: Mapping[int, int], generator: torch.Generator, first: int = 2
) -> Model:
    """The ``first`` columns of the sum of means, and then half and all of the rank.

    The start above takes the gaps to be scattered. Runs and blocks of them would enter its factors.
    """
    assert objective.prior is not None
    data, means = objective.data, objective.prior.means
    factors = {
        a: polar_factor(means.model.factors[a][..., : min(r, first)]) for a, r in ranks.items()
    }
    model = Model(factors, means.core(factors))
    most = max(ranks.values())
    for part in (most, 2, 1)[first > 1 :]:
        factors = dict(model.factors)
        for axis, rank in ranks.items():
            if (count := -(-rank // part) - factors[axis].shape[2]) > 0:
                columns = data.next_columns(axis, count, model, generator)[0]
                factors[axis] = polar_factor(torch.cat([factors[axis], columns], 2))
        listed = [factors[axis] for axis in objective.axes]
        model = objective.model(listed, Carried(model, stale=True), rough=True)
        model = swept(objective, model, tol=0.02, sweeps=8)
    return model


def swept(objective: Completion, model: Model, tol: float = 0.1, sweeps: int = 12) -> Model:
    """After the engine's sweeps, for as long as each gains much."""
    start = Start(list(model.factors.values()), Carried(model))
    state, _ = solve(Problem(objective, Options(tol=tol, max_iter=sweeps)), start)
    return objective.model(state.factors, state.cache)


def _sharpened(objective: Completion, model: Model) -> tuple[Model, bool]:
    """A better model, from sweeps over an estimate of the whole tensor, and whether they settled.

    The estimate is the model, plus the residual divided by the observed share. With plenty of
    entries its sweeps gain as much as those of a dense fit, at a third of the cost of least
    squares. With few they overshoot, so a step that raises the error is taken back and halved.
    """
    data, numbers = objective.data, model.core.numel()
    axes = [objective.axes[index] for index in objective.order]
    if max(numbers // model.core.shape[a] * data.shape[a] for a in axes) > MOST_UNFOLDED:
        return model, False
    best, errors, length = model, [np.full(1, np.inf)], 1.0
    for axis in axes * 8:
        sums, squared = data.residual(axis, *model).times()
        if not ((error := data.communicator.broadcast(to_host(squared))) <= errors[-1]).all():
            model, errors, length = best, errors[-1:], length / 2
            if length < 0.5:
                break
            continue
        best, errors = model, [*errors[-len(axes) :], error]
        if len(errors) > len(axes) and (error >= 0.9 * errors[0]).all():
            return best, True
        shares = objective.shares[axis]
        estimate = sums.mul_(length / shares.slices.maximum(shares.mean / 2))
        estimate.baddbmm_(model.factors[axis], unfolded(model.core, axis))
        factor = filled_block(estimate, error).ascent_step(model.factors[axis]).target
        core = folded(factor.mH @ estimate, axis, model.core.shape)
        model = Model({**model.factors, axis: factor}, core)
    return best, False
