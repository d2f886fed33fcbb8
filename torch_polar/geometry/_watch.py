"""torch's process-wide hooks: they follow parameters into modules, and check other optimizers."""

import dataclasses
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

from . import _callers
from ._constraint import Constraint, constraint_of, constraints_of, constraints_on, restore
from ._distance import drift, warn
from ._parameter import manifold_of
from ._shards import FSDP1_ADVICE, is_dtensor, is_fsdp1, whole

_LONGEST_GAP = 100  # steps between two checks of another optimizer


def _on_parameter(layer: nn.Module, name: str, parameter: nn.Parameter) -> None:
    """A module takes on the constraint of a new parameter, and gives its own to a plain one."""
    if torch.compiler.is_compiling() or not isinstance(layer._parameters, dict):
        return
    constraint, manifold = constraint_of(layer, name), manifold_of(parameter)
    if constraint is not None:
        constraint.mark(parameter)
    elif manifold is not None:
        Constraint(name, manifold).bind(layer)


def _on_module(parent: nn.Module, name: str, new: nn.Module | None) -> None:
    """The head that ``resize_token_embeddings`` builds inherits the old head's constraints."""
    if torch.compiler.is_compiling() or not isinstance(parent._modules, dict):
        return
    old = parent._modules.get(name)
    if old is None or new is None or new is old:
        return
    for constraint in constraints_of(old):
        if constraint_of(new, constraint.name) is None and _callers.transformers_is_resizing():
            heir = Constraint(constraint.name, constraint.manifold).bind(new)
            heir.projects = constraint.projects
            heir.mark(heir.weight)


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


@dataclasses.dataclass
class _Watch:
    """Measures the constrained weights of another optimizer after steps 1, 2, 4, … and so on.

    Its class says nothing, since geoopt's optimizers and wrappers of ours keep the constraint.
    """

    steps: int = 0
    due: int = 1
    warned: bool = False
    # Distances on their way from a GPU, and the events that say when they have arrived.
    readings: list[tuple[str | None, Tensor, Tensor]] = dataclasses.field(default_factory=list)
    events: list[torch.Event] = dataclasses.field(default_factory=list)

    def measure(self, optimizer: Optimizer) -> None:
        self.due += min(self.due, _LONGEST_GAP)
        for group in optimizer.param_groups:
            names = group.get("param_names") or [None] * len(group["params"])
            for name, weight in zip(names, group["params"], strict=False):
                manifold = manifold_of(weight)
                if is_fsdp1(weight):
                    self._refuse_fsdp1(weight)
                elif manifold is not None and weight.requires_grad and not weight.is_meta:
                    # Processes must agree on when to stop gathering, so they wait for the value.
                    later = weight.is_cuda and not is_dtensor(weight)
                    value = drift(whole(weight), manifold).to("cpu", non_blocking=later)
                    self.readings.append((name, weight, value))
                    if later:
                        self.events.append(torch.cuda.current_stream(weight.device).record_event())

    @staticmethod
    def _refuse_fsdp1(weight: Any) -> None:
        originals = getattr(weight, "_param_infos", ())  # of a flat parameter
        held = (constraint_of(layer, name) for name, layer, *_ in originals)
        if manifold_of(weight) or any(held):
            raise ValueError(f"a weight with an orthogonality constraint {FSDP1_ADVICE}")

    def report(self, optimizer: Optimizer) -> None:
        if not all(event.query() for event in self.events):
            return
        found = [(name, weight, value.item()) for name, weight, value in self.readings if value]
        self.readings, self.events, self.warned = [], [], bool(found)
        warn_of_drift(
            found,
            f"is not orthonormal after a step of {type(optimizer).__name__}",
            "Train with tp.StiefelPolarOptimizer, which keeps the constraint, or drop the "
            "constraint with tp.remove_orthogonal.",
        )


_WATCHES: "weakref.WeakKeyDictionary[Optimizer, _Watch]" = weakref.WeakKeyDictionary()


def _watch_of(optimizer: Optimizer) -> _Watch | None:
    if torch.compiler.is_compiling() or getattr(optimizer, "_keeps_constraints", False):
        return None
    if torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing():
        return None
    watch = _WATCHES.get(optimizer) or _WATCHES.setdefault(optimizer, _Watch())
    return None if watch.warned else watch


def _before_step(optimizer: Optimizer, args: Any, kwargs: Any) -> None:
    watch = _watch_of(optimizer)
    if watch is not None and watch.steps + 1 >= watch.due:
        restore()  # geoopt's optimizers read the parameter's class


def _after_step(optimizer: Optimizer, args: Any, kwargs: Any) -> None:
    watch = _watch_of(optimizer)
    if watch is None:
        return
    watch.steps += 1
    if watch.steps >= watch.due:
        watch.measure(optimizer)
    if watch.readings:
        watch.report(optimizer)


modules.register_module_parameter_registration_hook(_on_parameter)
modules.register_module_module_registration_hook(_on_module)
register_optimizer_step_pre_hook(_before_step)
register_optimizer_step_post_hook(_after_step)
