"""Measures weights that something other than our optimizer updates, rarely and without waiting."""

import dataclasses
import weakref
from typing import Any

import torch
from torch import Tensor

from .._compat import gradient_hooks
from ..linalg import Reading
from ._distance import drift, warn
from ._parameter import manifold_of
from ._shards import is_dtensor, whole

REMEDY = (
    "Train with tp.StiefelPolarOptimizer, which keeps the constraint, or drop the constraint with "
    "tp.remove_orthogonal."
)
_LONGEST_GAP = 100


def is_tracing() -> bool:
    """Whether a graph is being recorded, in which a check has no place."""
    if torch.compiler.is_compiling():
        return True
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


@dataclasses.dataclass
class Monitor:
    """A check that is due after ``due`` steps, then at gaps that double up to ``_LONGEST_GAP``."""

    due: int = 1
    steps: int = 0
    readings: list[tuple[str | None, Tensor, Reading]] = dataclasses.field(default_factory=list)

    def tick(self) -> bool:
        """Count a step. Returns whether it is time to measure."""
        self.steps += 1
        if self.steps < self.due:
            return False
        self.due += min(self.due, _LONGEST_GAP)
        return True

    def measure(self, name: str | None, weight: Tensor) -> None:
        manifold = manifold_of(weight)
        if manifold is None or weight.is_meta or not weight.requires_grad:
            return
        # Processes must agree on when to stop gathering, so they wait for the value.
        reading = Reading(drift(whole(weight), manifold), wait=is_dtensor(weight))
        self.readings.append((name, weight, reading))

    def findings(self) -> list[tuple[str | None, Tensor, float]]:
        """The weights that were measured off the manifold, once the figures have arrived."""
        if not self.readings or not all(reading.has_arrived() for *_, reading in self.readings):
            return []
        readings, self.readings = self.readings, []
        return [(name, weight, far.value.item()) for name, weight, far in readings if far.value]


class _GradientHook:
    """Checks a weight during backward passes, until an optimizer that we can see steps it.

    That covers an update written by hand, a compiled optimizer, whose hooks we stay out of, and a
    wrapper that steps its own copy of the weight.
    """

    def __init__(self, constraint: Any) -> None:
        self.constraint = weakref.ref(constraint)
        self.monitor = Monitor(due=2)  # the first pass comes before any update

    def __call__(self, weight: Tensor) -> None:
        if is_tracing() or (constraint := self.constraint()) is None or constraint.warned:
            return
        if self.monitor.tick():
            self.monitor.measure(None, weight)
        for _, _, distance in self.monitor.findings():
            constraint.warned = True
            warn(
                [(repr(constraint.label), weight, distance)],
                "is no longer orthonormal",
                f"{REMEDY} If an initialiser or a loader wrote it, call tp.orthogonal afterwards.",
            )


def check_in_backward(weight: Any, constraint: Any) -> None:
    """Have backward passes check ``weight``, in the name of a module's ``constraint``."""
    if manifold_of(weight) is not None and weight.requires_grad and not is_dtensor(weight):
        stop_checking_in_backward(weight)
        weight.register_post_accumulate_grad_hook(_GradientHook(constraint))


def stop_checking_in_backward(weight: Tensor) -> None:
    hooks = gradient_hooks(weight)
    for key in [key for key, hook in hooks.items() if isinstance(hook, _GradientHook)]:
        del hooks[key]
