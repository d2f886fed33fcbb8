"""Sorts Stiefel parameters into buckets that one call can step, and steps a bucket held whole."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._compat import is_fsdp1, version_of
from ..geometry import FSDP1_ADVICE
from ..linalg import at_least_single
from . import _rule
from ._directions import MOMENTS, Rule
from ._groups import Group, is_on_device, is_stiefel
from ._rule import Outcome
from ._state import State, fitted, fresh, is_device_count, is_queued, master, matrices_of


class Bucket(NamedTuple):
    """Stiefel parameters of one type, shape, dtype, device and age.

    Attributes:
        states: The state to step from. It becomes the optimizer's once the step is taken.
        suspects: The indices of those that are new, or have been edited since their last step.
    """

    params: list[Any]
    states: list[State]
    suspects: list[int]
    moments: tuple[str, ...]
    rule: Rule
    capturable: bool


def sort(
    params: list[Any], group: Group, states: dict[Tensor, State], versions: dict[int, object]
) -> tuple[list[Bucket], list[Tensor]]:
    """Of the parameters that have a gradient, the Stiefel ones in buckets, and the others."""
    moments = MOMENTS[group["direction"]]
    ordinary = []
    buckets: dict[tuple[Any, ...], Bucket] = {}
    for param in params:
        if param.grad is None:
            continue
        if not is_stiefel(param):
            ordinary.append(param)
            continue
        if not param.numel():
            continue
        state, manifold = _ready(states.get(param), param, moments), param.manifold
        layout = param.shape, manifold.ndim, getattr(manifold, "blocks", 1)
        age = None if is_queued(param) else state["step"]
        key = type(param), layout, param.dtype, param.grad.dtype, param.device, age
        bucket = buckets.get(key)
        if bucket is None:
            rule, capturable = _rule_for(param, age or 0, group), group.get("capturable", False)
            bucket = buckets[key] = Bucket([], [], [], moments, rule, capturable)
        if versions.get(id(param)) != version_of(param):
            bucket.suspects.append(len(bucket.params))
        bucket.params.append(param)
        bucket.states.append(state)
    return list(buckets.values()), ordinary


def _ready(state: State | None, param: Tensor, moments: tuple[str, ...]) -> State:
    """``state`` if it suits the parameter and the direction, as it nearly always does."""
    if not state:
        if is_fsdp1(param):  # the optimizer was made before the model was wrapped
            raise ValueError(f"a weight with an orthogonality constraint {FSDP1_ADVICE}")
        return fresh(param, moments)
    # A new moment, as after a change of direction, needs its bias correction from the start.
    if moments and moments[-1] not in state:
        state = fresh(param, moments) | {key: state[key] for key in state.keys() & {"master"}}
    dtype = at_least_single(param.dtype)
    sample = state.get("master", state.get("exp_avg"))
    moved = sample is not None and (sample.dtype is not dtype or sample.device != param.device)
    counted = type(state["step"]) is int or (is_queued(param) and is_device_count(state["step"]))
    if moved or not counted:  # the module was cast, or constrained only now
        state = fitted(state, param)
    if dtype is param.dtype:
        state.pop("master", None)
    elif "master" not in state:
        state = fresh(param, ()) | state
    return state


def _rule_for(param: Any, age: int, group: Group) -> Rule:
    _, rows, columns = matrices_of(param)
    beta1, beta2, eps = map(float, (*group["betas"], group["eps"]))
    lr = group["lr"] if is_queued(param) and is_on_device(group["lr"]) else float(group["lr"])
    rule = Rule(
        rows, columns, lr, beta1, beta2, eps, age + 1, group["maximize"], group["direction"]
    )
    if rule.direction != "muon":
        return rule
    coarse = max(torch.finfo(param.dtype), torch.finfo(param.grad.dtype), key=lambda x: x.eps)
    if coarse.eps <= torch.finfo(at_least_single(param.dtype)).eps:
        return rule
    # Subnormal numbers, as float16 gradients often are, have errors of one absolute size.
    noise = 4 * coarse.tiny * coarse.eps * (rows**0.5 + columns**0.5)
    return rule._replace(eps=max(eps, noise), grad_eps=coarse.eps)


def plain(x: Tensor, dtype: torch.dtype) -> Tensor:
    """``x`` as the rule needs it. Usually it already is, and no operator runs."""
    if x.layout is not torch.strided:
        x = x.to_dense()
    if x.dtype is dtype and x.is_contiguous() and not (x.is_conj() or x.is_neg()):
        return x
    return x.to(dtype).resolve_conj().resolve_neg().contiguous()


def gathered(bucket: Bucket) -> list[list[Tensor]]:
    """The points, gradients, averages and squares, as the rule takes them."""
    stored = bucket.params[0].dtype
    dtype = at_least_single(stored)
    pairs = zip(bucket.params, bucket.states, strict=True)
    points = [plain(p if dtype is stored else master(p, own["master"]), dtype) for p, own in pairs]
    grads = [plain(param.grad, dtype) for param in bucket.params]
    moments = [[state[name] for state in bucket.states] for name in bucket.moments]
    return [points, grads, *moments, [], []][:4]


def put_back(param: Tensor, state: State, point: Tensor) -> None:
    """Write a point that was stepped as a copy to where it came from."""
    if "master" in state:
        state["master"].copy_(point)
    if point is not param:
        param.copy_(point)


def step_whole(bucket: Bucket, states: dict[Tensor, State]) -> Outcome:
    """Step parameters that this process holds whole."""
    tensors = gathered(bucket)
    outcome = _rule.apply_and_check(tensors, bucket.rule, bucket.suspects, bucket.params[0].dtype)
    for index, (param, state) in enumerate(zip(bucket.params, bucket.states, strict=True)):
        if index not in outcome.skipped:
            state["step"] = bucket.rule.step
            states[param] = state
            put_back(param, state, tensors[0][index])
    return outcome
