"""Steps the parameters of one group: Stiefel ones by shape, the others by torch's AdamW."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim.adamw import adamw

from ..geometry._stiefel import matrix_shape
from ..linalg._precision import at_least_single
from . import _rule
from ._groups import MOMENTS, Group, is_stiefel
from ._state import State, fitted


@torch._disable_dynamo
@torch.no_grad()
def update(params: Iterable[Any], group: Group, states: dict[Tensor, State]) -> list[Tensor]:
    """Step each of ``params`` that has a gradient. Returns the Stiefel ones that were skipped."""
    moments = MOMENTS[group["direction"]]
    ordinary = []
    buckets: dict[tuple[Any, ...], list[tuple[Tensor, State]]] = defaultdict(list)
    for param in params:
        if param.grad is None:
            continue
        if not is_stiefel(param):
            ordinary.append(param)
            continue
        state = states[param]
        # A new moment, as after a change of direction, needs its bias correction from the start.
        step = state.get("step", 0) if not moments or moments[-1] in state else 0
        key = (param.shape, param.dtype, param.device, param.manifold.ndim, int(step))
        buckets[key].append((param, state))

    lr, beta1, beta2, eps = map(float, (group["lr"], *group["betas"], group["eps"]))
    skipped = []
    for (shape, _, _, ndim, step), bucket in buckets.items():
        if 0 not in shape:
            rows, columns = matrix_shape(shape, ndim)
            rule = _rule.Rule(rows, columns, lr, beta1, beta2, eps, step + 1, group["maximize"])
            skipped += _step_alike(bucket, moments, rule)
    for param in skipped:
        if not states[param]:
            del states[param]
    if ordinary:
        _step_adamw(ordinary, group, states)
    return skipped


def _step_alike(
    bucket: list[tuple[Tensor, State]], moments: tuple[str, ...], rule: _rule.Rule
) -> list[Tensor]:
    """Step Stiefel parameters of one shape, dtype, device and age with a single call."""
    first = bucket[0][0]
    dtype, device = at_least_single(first.dtype), first.device
    has_master = dtype != first.dtype

    def plain(x: Tensor) -> Tensor:
        """``x`` as the rule needs it. Usually it already is, and no operator runs."""
        if x.layout is not torch.strided:
            x = x.to_dense()
        lazy = x.is_conj() or x.is_neg()
        if x.dtype is dtype and x.device == device and x.is_contiguous() and not lazy:
            return x
        return x.to(device, dtype).resolve_conj().resolve_neg().contiguous()

    def moment(state: State, name: str) -> Tensor:
        if rule.step == 1:
            return torch.zeros(first.shape, dtype=dtype, device=device)
        return plain(state[name])

    points = [plain(_master(param, state) if has_master else param) for param, state in bucket]
    grads = [plain(param.grad) for param, _ in bucket]  # type: ignore[arg-type]
    averages, squares = (
        [moment(state, name) for _, state in bucket] if name in moments else []
        for name in MOMENTS["adam"]
    )
    skipped = _rule.apply(points, grads, averages, squares, rule)

    for index, (param, state) in enumerate(bucket):
        if index in skipped:
            continue
        state["step"] = rule.step
        if averages:
            state["exp_avg"] = averages[index]
        if squares:
            state["exp_avg_sq"] = squares[index]
        if has_master:
            state["master"] = points[index]
        else:
            state.pop("master", None)
        if points[index] is not param:
            param.copy_(points[index])
    return [bucket[index][0] for index in skipped]


def _master(param: Tensor, state: State) -> Tensor:
    """A half-precision parameter with the digits that rounding took from it.

    Where the saved copy no longer rounds to the parameter, someone has loaded or edited the
    weight, and the parameter wins. Version counters would miss an edit through ``.data``.
    """
    master = state.get("master", param).to(param.device)
    return torch.where(master.to(param.dtype) == param, master, param)


def _step_adamw(params: list[Any], group: Group, states: dict[Tensor, State]) -> None:
    for param in params:
        if not states[param]:
            states[param] = {name: torch.zeros_like(param) for name in MOMENTS["adam"]}
            states[param]["step"] = torch.tensor(0.0, dtype=torch.float32, device="cpu")
        average = states[param]["exp_avg"]
        if (average.dtype, average.device) != (param.dtype, param.device):  # the module was moved
            states[param] = fitted(states[param], param)
    adamw(
        params,
        [param.grad.to_dense().resolve_conj() for param in params],
        [states[param]["exp_avg"] for param in params],
        [states[param]["exp_avg_sq"] for param in params],
        [],
        [states[param]["step"] for param in params],
        has_complex=any(param.is_complex() for param in params),
        amsgrad=False,
        beta1=group["betas"][0],
        beta2=group["betas"][1],
        lr=group["lr"],
        weight_decay=group["weight_decay"],
        eps=group["eps"],
        maximize=group["maximize"],
    )
