"""How much each direction of a layer's outputs moves the model's, from a backward pass of noise."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ...layers import widened
from ._signals import by_sample, sample_rows
from ._stream import as_function
from ._tape import Replay, Tape, Value

_LEAST_BLOCK = 512
_MOST_CHANNELS = 4096  # wider outputs keep the diagonal of their moments only
_SEGMENT_ENTRIES = 2**26  # of the activations that are held for the backward pass at one time


class Sensitivity:
    """G = Σ ḡ gᵀ over a layer's output channels, for gradients g of noise at the model's outputs.

    To first order, errors e in the layer's outputs cost the model's outputs the mean of eᵀ G ē.
    Only blocks along the diagonal of G are kept, which are together no larger than the weight.
    """

    def __init__(self, dense: Any) -> None:
        self._dense = dense
        channels, fan_in = len(dense.weight), dense.weight[0].numel()
        if isinstance(dense, nn.Embedding):
            channels, fan_in = fan_in, channels
        channels //= getattr(dense, "groups", 1)
        largest = max(fan_in, _LEAST_BLOCK) if channels <= max(fan_in, _MOST_CHANNELS) else 1
        self._size = next(n for n in range(min(channels, largest), 0, -1) if channels % n == 0)
        self._blocks: Any = 0
        self._passes, self._pass_squares, self._fourths = 0, 0.0, 0.0
        self._summed_squares = 0.0

    def add(self, gradient: Tensor) -> None:
        rows = sample_rows(self._dense, [gradient], 1)
        weight = gradient.numel() / rows.numel()  # for the rows that were not drawn
        self._summed_squares += float(widened(by_sample(self._dense, gradient)).sum(1).norm()) ** 2
        rows = rows.unflatten(2, (-1, self._size)).transpose(1, 2)
        if self._size == 1:
            self._blocks += weight * torch.linalg.vector_norm(rows, dim=2)[..., None] ** 2
        else:
            blocks = weight * (rows.mH @ rows)
            self._blocks += blocks
            self._passes += 1
            self._pass_squares += float(blocks.norm()) ** 2
            squares = torch.linalg.vector_norm(rows, dim=3).double().square()
            self._fourths += weight**2 * float(squares.square().sum())

    @property
    def scale(self) -> float:
        """The mean eigenvalue of G."""
        return float(self._blocks.diagonal(dim1=-2, dim2=-1).real.double().mean())

    def gain(self, between: float) -> float:
        """By how much an error costs more if this share of it is the same all over a sample.

        G treats positions as independent, but before a global pooling their errors add up.
        """
        total = self.scale * self._blocks.shape[:3].numel()
        return 1 + between * (self._summed_squares / total - 1)

    @property
    def usable(self) -> bool:
        return isinstance(self._blocks, Tensor) and 1e-30 < self.scale < 1e30

    def moments(self) -> Tensor:
        """The blocks ``(groups, count, size, size)`` of G over its scale, denoised.

        They are shrunk to the identity as by Ledoit and Wolf (2004), and by at least 1%.
        """
        blocks = self._blocks / self.scale
        identity = torch.eye(self._size).to(blocks)
        if self._size > 1:  # queries, keys and values in one layer have their own scales
            identity = identity * blocks.diagonal(dim1=2, dim2=3).mean(2)[..., None, None]
        noise = self._fourths / self.scale**2
        if self._passes > 1:  # the positions of one sample are far from independent
            spread = self._passes * self._pass_squares / self.scale**2 - float(blocks.norm()) ** 2
            noise = max(noise, spread / (self._passes - 1))
        shrink = min(noise / max(float((blocks - identity).norm()) ** 2, 1e-30) + 0.01, 1)
        return (1 - shrink) * blocks + shrink * identity


def sensitivities(tapes: Iterable[Tape], layers: Mapping[str, Any]) -> dict[str, Sensitivity]:
    """Those of the layers that a gradient reaches. A model that runs forward only has none."""
    found = {name: Sensitivity(dense) for name, dense in layers.items()}
    generator = torch.Generator().manual_seed(0)
    try:
        for tape in tapes:
            _backward(tape, layers, found, generator)
    except RuntimeError:
        return {}
    return {name: sensitivity for name, sensitivity in found.items() if sensitivity.usable}


def _backward(
    tape: Tape, layers: Mapping[str, Any], found: dict[str, Sensitivity], generator: torch.Generator
) -> None:
    """Differentiate a segment at a time, each run again from its start, so that memory is flat."""
    handle = torch.zeros((), requires_grad=True)  # makes every layer's output need a gradient
    functions = {name: as_function(dense) for name, dense in layers.items()}

    def watched(name: str, x: Tensor) -> Tensor:
        side = tape.steps[tape.calls[name][0]].outputs[0].side  # type: ignore[union-attr]
        y = functions[name](x) + handle
        y.register_hook(lambda gradient: found[name].add(tape.unpadded(gradient, side)))
        return y

    cuts = [0, *_cuts(tape), len(tape.steps)]
    replay = Replay(tape, functions)
    starts = [replay.run(cut).fork() for cut in cuts[:-1]]
    gradients: dict[Value, Tensor] | None = None
    for stop in reversed(cuts[1:]):
        replay = starts.pop()
        replay.layers = {name: functools.partial(watched, name) for name in layers}
        with torch.enable_grad():
            leaves = {
                value: x.requires_grad_()
                for value, x in replay.values.items()
                if replay.position and (x.is_floating_point() or x.is_complex())
            }
            replay.values |= {value: x.clone() for value, x in leaves.items()}
            ends = replay.run(stop).values
        if gradients is None:
            gradients = {end: _noise(tape, end, ends[end], generator) for end in tape.results}
        reached = [value for value in gradients if ends[value].requires_grad]
        if not reached:
            return
        earlier = torch.autograd.grad(
            [ends[value] for value in reached],
            [*leaves.values(), handle],
            [gradients[value] for value in reached],
            allow_unused=True,
        )
        gradients = {v: g for v, g in zip(leaves, earlier, strict=False) if g is not None}


def _cuts(tape: Tape) -> Iterator[int]:
    """Positions of layer calls that part the tape into segments of bounded activations."""
    sizes = (
        sum(value.shape.numel() for value in step.outputs if value)
        if isinstance(step.op, str) or not step.op.is_view
        else 0
        for step in tape.steps
    )
    start = 0
    for position, total in enumerate(itertools.accumulate(sizes)):
        if (
            position
            and isinstance(tape.steps[position].op, str)
            and total > start + _SEGMENT_ENTRIES
        ):
            start = total
            yield position


def _noise(tape: Tape, value: Value, y: Tensor, generator: torch.Generator) -> Tensor:
    """White noise. For logits it has the Fisher matrix as covariance, so costs are divergences."""
    y = y.detach()
    noise = torch.randn(y.shape, generator=generator, dtype=y.dtype, device="cpu").to(y.device)
    if tape.has_logits:
        # Half of the probability is spread evenly, for the classes that other data will have.
        root = y.softmax(-1).add_(1 / y.shape[-1]).div_(2).sqrt_()
        noise.mul_(root)
        noise.addcmul_(root.square_(), noise.sum(-1, keepdim=True), value=-1)
    mask = tape.batch.mask(value.side)
    if mask is not None and y.shape[:-1] == mask.shape:
        noise[~mask] = 0
    return noise
