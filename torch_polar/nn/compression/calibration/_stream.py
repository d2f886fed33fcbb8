"""All the calibration batches, moving through the model together from one layer to the next."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ._tape import Replay, Step, Tape, Value

_REACH = 16  # steps after a layer, within which a sum with its output is looked for
_RESHAPES = {"view", "_unsafe_view", "reshape", "clone", "alias", "detach", "_to_copy"}
_SCALINGS = {"mul", "native_batch_norm", "_native_batch_norm_legit_no_training", "cudnn_batch_norm"}


def as_function(layer: nn.Module) -> Callable[[Tensor], Tensor]:
    """The layer, for inputs of any precision: under autocast theirs differs from its own."""
    dtype = next(layer.parameters()).dtype
    return lambda x: layer(x.to(dtype) if x.is_floating_point() else x)


class Call(NamedTuple):
    """One call of a layer, without the rows that are padding.

    Attributes:
        residual: The value that its output is added to, in the units of that output, if any.
    """

    input: Tensor
    output: Tensor | None
    residual: Tensor | None

    def map(self, function: Callable[[Tensor], Tensor]) -> "Call":
        output, residual = (x if x is None else function(x) for x in self[1:])
        return Call(function(self.input), output, residual)


class Stream:
    """Replays that stop together. ``layers`` may be swapped before the stream reaches them."""

    def __init__(self, tapes: Sequence[Tape], layers: dict[str, Any]) -> None:
        self.layers = {name: as_function(layer) for name, layer in layers.items()}
        self._replays = [Replay(tape, self.layers) for tape in tapes]
        self._dtypes = {name: layer.weight.dtype for name, layer in layers.items()}

    def calls(self, name: str, *, outputs: bool, residuals: bool) -> list[list[Call]]:
        """For each batch, its calls of a layer. They hold until the stream moves on."""
        found = []
        for replay in self._replays:
            positions = replay.tape.calls.get(name, [])
            if positions and positions[0] < replay.position:  # this batch has another order
                replay.rewind()
            if len(positions) > 1:  # the later calls are made again once the layer is swapped
                ahead = replay.run(positions[0]).fork()
                calls = (self._call(ahead.run(at), outputs, False) for at in positions)
                found.append([call.map(torch.clone) for call in calls])
            else:
                found.append([self._call(replay.run(at), outputs, residuals) for at in positions])
        return found

    def outputs(self, name: str) -> list[Tensor]:
        """Those of a layer that each batch calls once. The stream stops right after it."""
        batches = self.calls(name, outputs=True, residuals=False)
        return [call.output for (call,) in batches if call.output is not None]

    def amend(self, name: str, change: Callable[[Tensor], Tensor]) -> None:
        """Change the ``outputs`` that a layer has just given, and any that it gives later."""
        layer = self.layers[name]
        self.layers[name] = lambda x: change(layer(x))
        for replay in self._replays:
            y = replay.values[replay.tape.steps[replay.position - 1].outputs[0]]  # type: ignore[index]
            y.copy_(change(y))

    def _call(self, replay: Replay, output: bool, residual: bool) -> Call:
        tape, step = replay.tape, replay.tape.steps[replay.position]
        (value,) = step.outputs
        assert value is not None
        x, y = replay.get(step.args[0]), None
        added = _residual(replay, value) if residual else None
        if output:
            y = replay.run(replay.position + 1).values.get(value)
            y = replay.layers[step.op](x) if y is None else y  # the model discards it
        if x.is_floating_point():
            x = x.to(self._dtypes[step.op])
        return Call(x, y, added).map(lambda z: tape.unpadded(z, value.side))


def call_order(tapes: Sequence[Tape]) -> list[str]:
    """The layers in the order of their first calls, merged over batches that take other routes."""
    order: list[str] = []
    for names in dict.fromkeys(tuple(tape.calls) for tape in tapes):
        after = -1
        for name in names:
            if name in order[: after + 1]:
                continue
            if name not in order:
                order.insert(after + 1, name)
            after = order.index(name)
    return order


def _path_to_sum(tape: Tape, start: int) -> tuple[list[tuple[Step, Value]], Value] | None:
    """The scalings on the way from a layer to a sum, and the earlier value that it is added to."""
    output = value = tape.steps[start].outputs[0]
    following, users = tape.steps[start + 1 : start + _REACH], defaultdict(list)
    for step in following:
        for operand in step.operands:
            users[operand].append(step)
    scalings: list[tuple[Step, Value]] = []
    while output and value and value.shape.numel() == output.shape.numel():
        if len(users[value]) != 1:
            return None
        (step,) = users[value]
        others = [x for x in step.operands if isinstance(x, Value) and x is not value]
        if step.name == "add" and len(others) == 1 and not step.kwargs:
            (added,) = others
            earlier = not any(added in later.outputs for later in following)
            fits = added.shape == value.shape and added.dtype.is_floating_point
            return (scalings, added) if earlier and fits else None
        if others or step.name not in _RESHAPES | _SCALINGS:
            return None
        if step.name in _SCALINGS:
            scalings.append((step, value))
        value = step.outputs[0]
    return None


def _residual(replay: Replay, output: Value) -> Tensor | None:
    """What the next step's output is added to, in the units of that output."""
    if (path := _path_to_sum(replay.tape, replay.position)) is None:
        return None
    scalings, added = path[0], replay.values[path[1]]
    for scaling, operand in reversed(scalings):
        added = _unscaled(added.reshape(operand.shape), scaling, operand, replay)
    return added.reshape(output.shape)


def _unscaled(added: Tensor, scaling: Step, operand: Value, replay: Replay) -> Tensor:
    """``added`` over the slope of a scaling, and zero where that has next to none."""

    def at(level: float) -> Tensor:
        x = added.new_full((1, *operand.shape[1:]), level)
        return scaling.apply(lambda other: x if other is operand else replay.get(other))[0]

    slope = at(1) - at(0)
    floor = (0.01 * slope.square().mean()).clamp_min(torch.finfo(slope.dtype).tiny)
    return added * (slope / (slope.square() + floor))
