"""What every way of making layers smaller provides, so that one budget can cover them all."""

import abc
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..calibration import Tape, address_of
from ._record import Record


class Savings(NamedTuple):
    """What each option saves by itself.

    Attributes:
        fast: Whether it is estimated to save time.
        units: How many units of a shared mode it removes.
    """

    parameters: Tensor
    multiply_adds: Tensor
    fast: Tensor
    units: Tensor

    def at(self, index: Any) -> "Savings":
        return Savings(*(column[index] for column in self))

    @staticmethod
    def joined(parts: "Iterable[Savings]") -> "Savings":
        return Savings(*map(torch.cat, zip(*parts, strict=True)))


@dataclass(frozen=True)
class SizeOptions:
    """Ways to apply a form, from the smallest result up. Leaving it out is not among them.

    Attributes:
        errors: The estimated squared relative error of each.
        importance: What an error of one would cost the model, if that is known.
        plan: Gives what the form needs to carry out the option at an index.
    """

    savings: Savings
    errors: Tensor
    importance: float | None
    plan: Callable[[int], Any]


class Usage(NamedTuple):
    """How often a layer is applied in one run.

    Attributes:
        positions: Tokens or pixels of output.
        inputs_per_output: Positions of input for each of those.
        stride: The product of a convolution's strides.
        read: Whether other code computes with its weight or bias.
        fetched: Whether other code asks for its weight, which a factorised layer must rebuild.
    """

    positions: int = 0
    inputs_per_output: float = 1
    stride: int = 1
    read: bool = False
    fetched: bool = False


class Form(abc.ABC):
    """One way to make some layers smaller.

    Attributes:
        layers: Those whose weights it changes.
        reads: Those whose records it needs to estimate its errors.
        prunes: Whether it removes units and leaves dense layers, which another form that prunes
            may change too. Its plan is then a ``Cut``.
    """

    layers: Mapping[str, Any]
    reads: tuple[str, ...]
    prunes: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def label(self) -> str:
        """What the report calls it."""

    @property
    def folds(self) -> tuple[str, ...]:
        """The layers that would lose inputs, whose part is then folded into those that stay."""
        return ()

    def observe(self, record: Record) -> Any:
        """What to keep of a record until the others have been seen."""
        return record.whitening

    @abc.abstractmethod
    def options(self, observed: Mapping[str, Any]) -> SizeOptions: ...

    @abc.abstractmethod
    def most_saved(self) -> Savings:
        """The savings of its smallest options, which need no data."""


def usage_of(layers: Mapping[str, Any], tape: Tape) -> dict[str, Usage]:
    """Each layer's usage on a tape of the model that holds ``layers``."""
    constants = {address_of(x) for step in tape.steps for x in step.operands}
    usage = {}
    for name, dense in layers.items():
        steps = [tape.steps[position] for position in tape.calls.get(name, [])]
        after = sum(_positions(dense, step.outputs[0]) for step in steps)
        before = after
        if dense.weight.dim() > 2:
            before = sum(_positions(dense, step.args[0]) for step in steps)
        read = any(address_of(x) in constants for x in dense.parameters())
        stride, fetched = math.prod(getattr(dense, "stride", ())), read or name in tape.fetched
        usage[name] = Usage(after, before / after if after else 1, stride, read, fetched)
    return usage


def _positions(dense: Any, signal: Any) -> int:
    return signal.shape.numel() // signal.shape[1 - dense.weight.dim()]
