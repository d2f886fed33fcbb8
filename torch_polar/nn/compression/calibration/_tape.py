"""One run of a model, recorded as a list of operators that can be run again a step at a time.

No code of the model's is needed to pause between layers, to swap one, or to see which values
flow where. So any architecture is calibrated in one sweep, with only the live values in memory.
"""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._batches import Batch

Layers = Mapping[str, Callable[[Tensor], Tensor]]


@dataclass(frozen=True, eq=False, slots=True)
class Value:
    """A tensor of the run. ``side`` is "target" if it depends on a decoder's inputs."""

    shape: torch.Size
    strides: tuple[int, ...]
    dtype: torch.dtype
    side: str


class Step(NamedTuple):
    """A call of an ATen operator, or of the layer that ``op`` names. Its tensors are constants."""

    op: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    outputs: tuple[Value | None, ...]

    @property
    def name(self) -> str:
        """The operator's name, the same in place or not. It is empty for a layer."""
        return "" if isinstance(self.op, str) else self.op.overloadpacket.__name__.rstrip("_")

    @property
    def operands(self) -> list[Value | Tensor]:
        flat = flatten([*self.args, *self.kwargs.values()])
        return [x for x in flat if isinstance(x, Value | Tensor)]

    def apply(self, resolve: Callable[[Any], Any]) -> list[Any]:
        """The operator's results, with each operand exchanged for what ``resolve`` gives."""
        kwargs = {name: exchange(x, resolve) for name, x in self.kwargs.items()}
        return flatten([self.op(*exchange(self.args, resolve), **kwargs)])


@dataclass
class Tape:
    """The steps of one batch.

    Attributes:
        inputs: The batch's tensors.
        outputs: Every tensor that the model returned.
        results: Those that it is judged by: its logits if it names them, or else all floats.
        calls: The positions in ``steps`` at which each layer is called.
        fetched: The layers whose weight other code asks for, if only to see its dtype.
        last_use: The last position at which each value is needed.
    """

    batch: Batch
    inputs: dict[Value, Tensor] = field(default_factory=dict)
    steps: list[Step] = field(default_factory=list)
    outputs: list[Value] = field(default_factory=list)
    results: list[Value] = field(default_factory=list)
    has_logits: bool = False
    calls: dict[str, list[int]] = field(default_factory=dict)
    fetched: set[str] = field(default_factory=set)
    last_use: dict[Value, int] = field(default_factory=dict)
    multiply_adds: int = 0

    def unpadded(self, x: Tensor, side: str) -> Tensor:
        """The rows of token ids or of features that are not padding."""
        mask = self.batch.mask(side)
        if mask is None or mask.all():
            return x
        positions = x.shape[:-1] if x.is_floating_point() or x.is_complex() else x.shape
        if positions in (mask.shape, (mask.numel(),)):
            return x[mask.reshape(positions).to(x.device)]
        return x


class Replay:
    """A tape being run again, with ``layers`` in the place of the recorded ones."""

    def __init__(self, tape: Tape, layers: Layers) -> None:
        self.tape, self.layers = tape, layers
        self.rewind()

    def rewind(self) -> None:
        self.position = 0
        self.values = {value: x.clone() for value, x in self.tape.inputs.items()}

    def fork(self) -> "Replay":
        """A replay that goes on from here by itself."""
        other = copy.copy(self)
        other.values = dict(zip(self.values, copy.deepcopy([*self.values.values()]), strict=True))
        return other

    def get(self, operand: Value | Tensor) -> Tensor:
        return self.values[operand] if isinstance(operand, Value) else operand

    def run(self, stop: int | None = None) -> "Replay":
        """Run the steps before position ``stop``, or all that are left."""
        last_use = self.tape.last_use
        for step in self.tape.steps[self.position : stop]:
            results = [self._call(step)] if isinstance(step.op, str) else self._apply(step)
            for value, y in zip(step.outputs, results, strict=True):
                if value in last_use:
                    self.values[value] = y
            for operand in step.operands:
                if isinstance(operand, Value) and last_use[operand] == self.position:
                    self.values.pop(operand, None)
            self.position += 1
        return self

    def _apply(self, step: Step) -> list[Any]:
        if step.name == "_local_scalar_dense":  # its number is built into later steps
            return [None]
        return step.apply(self.get)

    def _call(self, step: Step) -> Tensor:
        (value,) = step.outputs
        assert value is not None
        x = self.get(step.args[0])
        if not x.numel():
            return x.new_zeros(value.shape, dtype=value.dtype)
        y = self.layers[step.op](x).to(value.dtype)
        # Later views count on the recorded strides.
        if y.stride() == value.strides:
            return y
        return y.new_empty_strided(value.shape, value.strides).copy_(y)


def flatten(items: Any) -> list[Any]:
    nested = (flatten(item) if isinstance(item, list | tuple) else [item] for item in items)
    return [leaf for leaves in nested for leaf in leaves]


def exchange(item: Any, function: Callable[[Any], Any]) -> Any:
    if isinstance(item, list | tuple):
        return tuple(exchange(x, function) for x in item)
    return function(item) if isinstance(item, Value | Tensor) else item
