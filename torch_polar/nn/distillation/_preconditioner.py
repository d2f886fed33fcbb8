"""Taking Adam's steps in coordinates where a layer's inputs are white.

Adam moves every entry of a weight by about as much. A few directions hold most of the energy of a
layer's inputs, so it is they that limit the rate, and the weight hardly learns along the others.
"""

import contextlib
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ...geometry import StiefelParameter
from ..compression.calibration import Batch, address_of

_ROWS, _DIRECTIONS = 2048, 256  # of a layer's inputs that are kept, and of those that are whitened
_DAMPING = 0.03  # of the mean energy of a direction
# The rate of a whitened weight, over that of the others. Its steps move the outputs far less.
_GAIN = 3.0
_CONVOLUTIONS = (torch.conv1d, torch.conv2d, torch.conv3d)


class Preconditioner(NamedTuple):
    """(Σ + δI)^(-1/2) for the moments Σ of a weight's inputs, which has a mean eigenvalue of one.

    Attributes:
        axis: The weight's axis that meets the inputs.
        directions: The strongest eigenvectors, as columns.
        scales: What each of those is multiplied by.
        rest: What all the other directions are multiplied by.
    """

    axis: int
    directions: Tensor
    scales: Tensor
    rest: float

    @classmethod
    def of(cls, rows: Tensor, axis: int) -> "Preconditioner | None":
        """From a sample of the inputs, unless they are all zero or not finite."""
        width = rows.shape[1]
        if not 0 < (size := float(rows.norm())) < math.inf:
            return None
        rows = rows * (math.sqrt(width) / size)
        directions, roots, _ = torch.svd_lowrank(rows.mH, min(_DIRECTIONS, *rows.shape), niter=1)
        energies = roots.square()
        others = max(width - float(energies.sum()), 0) / max(width - len(energies), 1)
        return cls(axis, directions, (energies + _DAMPING).rsqrt(), (others + _DAMPING) ** -0.5)

    def __call__(self, x: Tensor) -> Tensor:
        x = x.movedim(self.axis, -1)
        along = (x @ self.directions) * (self.scales - self.rest)
        return (self.rest * x + along @ self.directions.mH).movedim(-1, self.axis)


@torch.no_grad()
def preconditioners(
    model: nn.Module, batches: Sequence[Batch], run: Callable[[Batch], object]
) -> dict[str, Preconditioner]:
    """By name, those of the free weights that ``run`` multiplies or convolves an input with."""
    free = {
        name: x
        for name, x in model.named_parameters()
        if x.requires_grad and x.dim() > 1 and not isinstance(x, StiefelParameter)
    }
    with _Inputs(free, math.ceil(_ROWS / len(batches))) as seen:
        for batch in batches:
            run(batch)
    found = {
        name: Preconditioner.of(torch.cat(rows)[-2 * _ROWS :], axis)
        for (name, axis), rows in seen.rows.items()
    }
    return {name: x for name, x in found.items() if x is not None}


@contextlib.contextmanager
def whitened_step(weights: Mapping[nn.Parameter, Preconditioner]) -> Iterator[None]:
    """Meanwhile an optimizer's step is that of each weight's coordinates for white inputs."""
    with torch.no_grad():
        before = {x: x.clone() for x in weights if x.grad is not None}
        for weight in before:
            weight.grad.copy_(weights[weight](weight.grad))  # type: ignore[union-attr,arg-type]
        yield
        for weight, old in before.items():
            weight.copy_(old.add_(weights[weight](weight - old), alpha=_GAIN))


class _Inputs(TorchFunctionMode):
    """Keeps some rows of what each weight is applied to, whatever kind of layer holds it."""

    def __init__(self, weights: Mapping[str, Tensor], count: int) -> None:
        super().__init__()
        self._weights = {address_of(x): (name, x.shape) for name, x in weights.items()}
        self._count = count
        self.rows: dict[tuple[str, int], list[Tensor]] = defaultdict(list)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is nn.functional.linear and len(args) > 1:
            self._keep(args[0], args[1], -1, 1)
        elif func is torch.addmm and len(args) > 2:  # as in transformers' Conv1D
            self._keep(args[1], args[2], -1, 0)
        elif func in _CONVOLUTIONS and len(args) > 1:
            self._keep(args[0], args[1], 1 - args[1].dim(), 1)
        return func(*args, **kwargs or {})

    def _keep(self, x: Tensor, weight: Tensor, channels: int, axis: int) -> None:
        name, shape = self._weights.get(address_of(weight), ("", None))
        whole = weight.shape == shape and weight.is_contiguous() and not x.is_nested
        if whole and x.numel() and x.shape[channels] == weight.shape[axis]:  # it has no groups
            rows = x.movedim(channels, -1).reshape(-1, x.shape[channels])
            picks = torch.randperm(len(rows), device="cpu")[: self._count]
            self.rows[name, axis].append(rows[picks].to(weight.dtype))
