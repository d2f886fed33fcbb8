"""How much each direction of a layer's outputs moves the model's, from a backward pass of noise."""

import functools
import statistics
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ...._compat import is_mutating
from ...._memory import is_out_of_memory
from ....linalg import doubled, squares
from ...layers import widened
from ._products import as_function, gram_of
from ._replay import Replay
from ._signals import by_sample, draw_rows, squared_norm
from ._store import Parked, Store
from ._tape import Tape, Value
from ._workspace import Workspace

_LEAST_BLOCK = 512
_MOST_CHANNELS = 4096  # wider outputs keep the diagonal of their moments only
_PIXELS = 4096  # that are drawn from one batch's gradient in a convolution
_NORMS = 64  # of one batch's samples, that count towards the median
_SEGMENT_ENTRIES = 2**26  # of the activations that are held for the backward pass at one time


class Sensitivity:
    """G = Σ ḡ gᵀ over a layer's output channels, for gradients g of noise at the model's outputs.

    To first order, errors e in the layer's outputs cost the model's outputs the mean of eᵀ G ē.
    Only blocks along the diagonal of G are kept, which are together no larger than the weight.
    """

    def __init__(self, dense: Any, store: Store) -> None:
        self._dense, self._store = dense, store
        channels, fan_in = len(dense.weight), dense.weight[0].numel()
        if isinstance(dense, nn.Embedding):
            channels, fan_in = fan_in, channels
        channels //= getattr(dense, "groups", 1)
        largest = max(fan_in, _LEAST_BLOCK) if channels <= max(fan_in, _MOST_CHANNELS) else 1
        self._size = next(n for n in range(min(channels, largest), 0, -1) if channels % n == 0)
        self._blocks: Parked | None = None
        self._trace = self._clipped_trace = 0.0
        self._passes, self._pass_squares, self._fourths = 0, 0.0, 0.0
        self._summed_squares = 0.0
        self._norms: list[float] = []

    def add(self, gradient: Tensor, unpadded: Callable[[Tensor], Tensor]) -> None:
        by_position = by_sample(self._dense, widened(unpadded(gradient)))
        self._summed_squares += squared_norm(by_position.sum(1))
        self._trace += squared_norm(by_position)
        gradient = unpadded(self._clipped(widened(gradient)))
        share = 1 if self._dense.weight.dim() == 2 else _PIXELS / by_position.shape[:2].numel()
        rows = draw_rows(self._dense, gradient, min(share, 1), self._passes)
        weight = gradient.numel() / rows.numel()  # for the rows that were not drawn
        if self._size == 1:
            blocks = weight * squares(rows).sum(1)[..., None, None]
        else:
            rows = rows.unflatten(2, (-1, self._size)).transpose(1, 2)
            parts = rows.flatten(0, 1)
            grams = [gram_of(x) for x in (parts.split(1) if self._size > 128 else [parts])]
            blocks = weight * torch.cat(grams).unflatten(0, rows.shape[:2]).mT
            self._passes += 1
            self._pass_squares += float(blocks.norm()) ** 2
            lengths = doubled(torch.linalg.vector_norm(rows, dim=3))
            self._fourths += weight**2 * float(lengths.pow(4).sum())
        self._clipped_trace += float(doubled(blocks.diagonal(dim1=-2, dim2=-1).real).sum())
        if self._blocks is not None:
            blocks, self._blocks = blocks + self._blocks.load(), None
        self._blocks = self._store.park(blocks)

    def _clipped(self, gradient: Tensor) -> Tensor:
        """No sample's gradient longer than twice the median of those that are not zero.

        A confident classifier has most of its gradient in the few samples that it doubts. Their
        directions would otherwise stand for those of all.
        """
        if gradient.dim() < max(self._dense.weight.dim(), 2):  # it is a single sample
            return gradient
        norms = torch.linalg.vector_norm(gradient, dim=[*range(1, gradient.dim())], keepdim=True)
        self._norms += norms[norms > 0][:_NORMS].tolist()
        if not self._norms:
            return gradient
        longest = 2 * statistics.median(self._norms[-8 * _NORMS :])
        return gradient * (longest / norms).clamp_max(1)

    @property
    def scale(self) -> float:
        """The mean eigenvalue of G."""
        return 0 if self._blocks is None else self._trace / self._blocks.shape[:3].numel()

    def gain(self, between: float) -> float:
        """By how much an error costs more if this share of it is the same all over a sample.

        G treats positions as independent, but before a global pooling their errors add up.
        """
        return 1 + between * (self._summed_squares / self._trace - 1)

    @property
    def usable(self) -> bool:
        return 1e-30 < self.scale < 1e30 and self._clipped_trace > 1e-30

    def moments(self) -> Tensor:
        """The blocks ``(groups, count, size, size)`` of G over its scale, denoised.

        They are shrunk to the identity as by Ledoit and Wolf (2004), and by at least 1%.
        """
        assert self._blocks is not None
        scale = self._clipped_trace / self._blocks.shape[:3].numel()
        blocks = self._blocks.load() / scale
        identity = torch.eye(self._size).to(blocks)
        if self._size > 1:  # queries, keys and values in one layer have their own scales
            identity = identity * blocks.diagonal(dim1=2, dim2=3).mean(2)[..., None, None]
        noise = self._fourths / scale**2
        if self._passes > 1:  # the positions of one sample are far from independent
            spread = self._passes * self._pass_squares / scale**2 - float(blocks.norm()) ** 2
            noise = max(noise, spread / (self._passes - 1))
        shrink = min(noise / max(float((blocks - identity).norm()) ** 2, 1e-30) + 0.01, 1)
        return (1 - shrink) * blocks + shrink * identity


def sensitivities(
    tapes: Iterable[Tape], layers: Mapping[str, Any], workspace: Workspace
) -> tuple[dict[str, Sensitivity], str | None]:
    """Those of the layers that a gradient reaches, and if there are none, the reason."""
    found = {name: Sensitivity(dense, workspace.store) for name, dense in layers.items()}
    generator = torch.Generator().manual_seed(0)
    try:
        for tape in tapes:
            _backward(tape, layers, found, generator, workspace)
    except RuntimeError as error:
        if is_out_of_memory(error):
            raise
        return {}, f"its backward pass fails ({str(error).splitlines()[0]})"
    usable = {name: sensitivity for name, sensitivity in found.items() if sensitivity.usable}
    return usable, None if usable else "no gradient leads from its outputs to its layers"


def _backward(
    tape: Tape,
    layers: Mapping[str, Any],
    found: dict[str, Sensitivity],
    generator: torch.Generator,
    workspace: Workspace,
) -> None:
    """Differentiate a segment at a time, each run again from its start, so that memory is flat."""
    handle = torch.zeros((), requires_grad=True)  # makes every layer's output need a gradient
    functions = {name: as_function(dense, workspace) for name, dense in layers.items()}

    def watched(name: str, x: Tensor) -> Tensor:
        side = tape.output_of(tape.calls[name][0]).side
        unpadded = functools.partial(tape.unpadded, side=side)
        y = functions[name](x) + handle
        y.register_hook(lambda gradient: found[name].add(gradient, unpadded))
        return y

    cuts = [0, *_cuts(tape, layers, workspace), len(tape.steps)]
    replay = Replay(tape, functions, workspace)
    starts = [replay.run(cut).fork() for cut in cuts[:-1]]
    gradients: dict[Value, Tensor] | None = None
    for stop in reversed(cuts[1:]):
        replay = starts.pop()
        replay.functions = {name: functools.partial(watched, name) for name in layers}
        with torch.enable_grad():
            leaves = {
                value: replay.get(value).detach().requires_grad_()
                for value in [*replay.values]
                if replay.position and (value.dtype.is_floating_point or value.dtype.is_complex)
            }
            replay.values |= {value: x.clone() for value, x in leaves.items()}
            replay.run(stop)
        if gradients is None:
            gradients = {end: _noise(tape, end, replay.get(end), generator) for end in tape.results}
        reached = [value for value in gradients if replay.get(value).requires_grad]
        if not reached:
            return
        earlier = torch.autograd.grad(
            [*map(replay.get, reached)],
            [*leaves.values(), handle],
            [gradients[value] for value in reached],
            allow_unused=True,
        )
        gradients = {v: g for v, g in zip(leaves, earlier, strict=False) if g is not None}


def _cuts(tape: Tape, layers: Mapping[str, Any], workspace: Workspace) -> Iterator[int]:
    """Positions of layer calls that part the tape into segments of bounded activations."""
    limit, held = min(_SEGMENT_ENTRIES, workspace.memory // 8), 0
    for position, step in enumerate(tape.steps):
        is_layer = isinstance(step.op, str)
        made = is_layer or not (step.op.is_view or is_mutating(step.op))
        size = sum(value.shape.numel() for value in step.outputs if value) if made else 0
        if is_layer and workspace.moves:  # the graph keeps the weight's copy on the device
            size += layers[step.op].weight.numel()
        if is_layer and held and held + size > limit:
            held = 0
            yield position
        held += size


def _noise(tape: Tape, value: Value, y: Tensor, generator: torch.Generator) -> Tensor:
    """White noise. For logits it has the Fisher matrix as covariance, so costs are divergences."""
    y = y.detach()
    noise = torch.randn(y.shape, generator=generator, dtype=y.dtype, device="cpu").to(y.device)
    if tape.results[value] == "logits" and y.dim() < 4:
        # Half of the probability is spread evenly, for the classes that other data will have.
        root = y.softmax(-1).add_(1 / y.shape[-1]).div_(2).sqrt_()
        noise.mul_(root)
        noise.addcmul_(root.square_(), noise.sum(-1, keepdim=True), value=-1)
    mask = tape.masks.get(value.side)
    if mask is not None and y.shape[:-1] == mask.shape:
        noise[~mask.to(y.device)] = 0
    return noise
