"""torch's process-wide hooks: they follow parameters into modules, and check other optimizers."""

import operator
import weakref
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import module as modules
from torch.optim import Optimizer
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)

from .._compat import flattened_into, is_filled_by_transformers, is_fsdp1
from ._constraint import Constraint, constraint_of, constraints_of, restore, restore_swapped
from ._distance import warn
from ._monitor import REMEDY, Monitor, check_in_backward, is_tracing, stop_checking_in_backward
from ._parameter import manifold_of
from ._registry import constraints_on
from ._shards import FSDP1_ADVICE, is_dtensor


def install() -> None:
    """Called once, for the first constraint."""
    modules.register_module_parameter_registration_hook(_on_parameter)
    modules.register_module_module_registration_hook(_on_module)
    register_optimizer_step_pre_hook(_before_step)
    register_optimizer_step_post_hook(_after_step)


def _on_parameter(layer: nn.Module, name: str, parameter: nn.Parameter) -> None:
    """A module takes on the constraint of a new parameter, and gives its own to a plain one."""
    if torch.compiler.is_compiling() or not isinstance(layer._parameters, dict):
        return
    constraint, manifold = constraint_of(layer, name), manifold_of(parameter)
    if constraint is None and manifold is not None:
        constraint = Constraint(name, manifold).bind(layer)
    if constraint is not None:
        constraint.mark(parameter)
        check_in_backward(parameter, constraint)


def _on_module(parent: nn.Module, name: str, new: nn.Module | None) -> None:
    """A resized copy of a layer, such as a head for a new vocabulary, inherits its constraints."""
    if torch.compiler.is_compiling() or not isinstance(parent._modules, dict):
        return
    old = parent._modules.get(name)
    if old is None or new is None or new is old:
        return
    for constraint in constraints_of(old):
        if constraint_of(new, constraint.name) is None and _is_resized(new, constraint):
            heir = Constraint(constraint.name, constraint.manifold).bind(new)
            heir.projects = constraint.projects
            heir.mark(heir.weight)


def _is_resized(layer: nn.Module, constraint: Constraint) -> bool:
    """Whether the layer's weight is the constrained one, with rows or columns added or cut."""
    new, old = getattr(layer, constraint.name, None), constraint.weight
    if type(new) is not nn.Parameter or old is None or is_dtensor(old):
        return False
    if (new.dim(), new.dtype, new.device) != (old.dim(), old.dtype, old.device):
        return False
    if sum(map(operator.ne, new.shape, old.shape)) != 1:
        return False
    if new.is_meta:  # no values to compare, but transformers flags a head that it has filled
        return is_filled_by_transformers(layer)
    shared = tuple(map(slice, map(min, new.shape, old.shape)))
    return torch.equal(new[shared], old[shared])


def warn_of_drift(
    found: Iterable[tuple[str | None, Tensor, float]], what: str, remedy: str
) -> None:
    """Warn of those weights that the user has not heard of. Their names may be unknown."""
    findings = []
    for name, weight, measured in found:
        constraints = constraints_on(weight)
        if not any(constraint.warned for constraint in constraints):
            label = constraints[0].label if constraints else "StiefelParameter"
            findings.append((repr(name or label), weight, measured))
        for constraint in constraints:
            constraint.warned = True
    warn(findings, what, remedy)


# Another optimizer's class says nothing, since geoopt's and wrappers of ours keep the constraint.
# So its weights are measured, until it has been warned of. The key is its id, since an optimizer
# may define equality, and then has no hash.
_MONITORS: dict[int, Monitor | None] = {}


def _monitor_of(optimizer: Optimizer) -> Monitor | None:
    if is_tracing() or getattr(optimizer, "_keeps_constraints", False):
        return None
    if id(optimizer) not in _MONITORS:
        _MONITORS[id(optimizer)] = Monitor()
        weakref.finalize(optimizer, _MONITORS.pop, id(optimizer))
    return _MONITORS[id(optimizer)]


def _before_step(optimizer: Optimizer, args: Any, kwargs: Any) -> None:
    monitor = _monitor_of(optimizer)
    if monitor is None or monitor.steps + 1 < monitor.due:
        return
    # geoopt's optimizers read the parameter's class.
    if monitor.steps == 0:
        restore()
    else:
        restore_swapped(param for group in optimizer.param_groups for param in group["params"])


def _after_step(optimizer: Optimizer, args: Any, kwargs: Any) -> None:
    monitor = _monitor_of(optimizer)
    if monitor is None:
        return
    for group in optimizer.param_groups if monitor.tick() else ():
        names = group.get("param_names") or [None] * len(group["params"])
        for name, weight in zip(names, group["params"], strict=False):
            if is_fsdp1(weight):
                _refuse_if_constrained(weight)
            elif manifold_of(weight) is not None:
                stop_checking_in_backward(weight)
                monitor.measure(name, weight)
    if found := monitor.findings():
        _MONITORS[id(optimizer)] = None
        what = f"is not orthonormal after a step of {type(optimizer).__name__}"
        warn_of_drift(found, what, REMEDY)


def _refuse_if_constrained(flattened: Any) -> None:
    if manifold_of(flattened) or any(constraint_of(*x) for x in flattened_into(flattened)):
        raise ValueError(f"a weight with an orthogonality constraint {FSDP1_ADVICE}")
