"""What calibration learns about one layer: its inputs, its outputs, and how much they matter."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..layers import pad, widened

_MOST_ROWS = 2**14
_MOST_ENTRIES = 2**25
_MOST_CHANNELS = 4096  # wider outputs are weighed as a whole


class Sensitivity:
    """G = E[ḡ gᵀ] over a layer's output channels, for gradients g of noise at the model's outputs.

    To first order, an error e in the layer's outputs costs the model's outputs eᵀ G ē.
    """

    def __init__(self, dense: Any) -> None:
        self._dense = dense
        self._gram: Tensor | None = None
        self._count, self._squares, self._fourths = 0, 0.0, 0.0

    def add(self, gradient: Tensor) -> None:
        rows = sample_rows(self._dense, [gradient], 1)
        squares = torch.linalg.vector_norm(rows, dim=2).double().square()
        self._count += rows.shape[1]
        self._squares += float(squares.sum()) / (len(rows) * rows.shape[2])
        self._fourths += float(squares.square().sum())
        if rows.shape[2] <= _MOST_CHANNELS:
            self._gram = rows.mH @ rows + (0 if self._gram is None else self._gram)

    @property
    def usable(self) -> bool:
        return 1e-30 < self._squares < 1e30

    def moments(self) -> Tensor | None:
        """G with a mean eigenvalue of one, shrunk to the identity as far as it is noise.

        The amount is that of Ledoit and Wolf (2004), and never under 1%.
        """
        if self._gram is None:
            return None
        gram = self._gram / self._squares
        identity = torch.eye(gram.shape[1]).to(gram)
        noise = self._fourths / self._squares**2
        shrink = min(noise / max(float((gram - identity).norm()) ** 2, 1e-30) + 0.01, 1)
        return (1 - shrink) * gram + shrink * identity

    def of_all(self, outputs: Sequence[Tensor]) -> float:
        """The cost of losing all of the layer's outputs that its bias could not stand in for."""
        rows = sample_rows(self._dense, outputs, 1)
        if getattr(self._dense, "bias", None) is not None:
            rows = rows - rows.mean(1, keepdim=True)
        moments = self.moments()
        weighted = rows if moments is None else rows @ moments
        mean = float((weighted * rows.conj()).real.double().mean())
        return mean * sum(y.numel() for y in outputs) * self._squares / self._count


@dataclass
class Record:
    """The inputs and outputs of every call of one layer, and the batch that each came from."""

    sensitivity: Sensitivity | None = None
    inputs: list[Tensor] = field(default_factory=list)
    outputs: list[Tensor] = field(default_factory=list)
    batches: list[int] = field(default_factory=list)

    @property
    def nbytes(self) -> int:
        return sum(tensor.nbytes for tensor in (*self.inputs, *self.outputs))


def sample_rows(
    dense: Any, signals: Sequence[Tensor], width: int, *, patches: bool = False
) -> Tensor:
    """A layer's inputs or outputs as rows of shape ``(groups, count, -1)``, one per position.

    There are fewer rows the larger ``width`` is. At one width, inputs and outputs give the same
    positions. With ``patches``, a row is all that a convolution's kernel covers there.
    """
    limit = min(_MOST_ROWS, max(_MOST_ENTRIES // width, 64))
    order, groups = dense.weight.dim() - 2, getattr(dense, "groups", 1)
    views = [_by_position(dense, signal, patches) for signal in signals]
    grids = [view.shape[: order + 1] for view in views]
    share = min(1, limit / sum(grid.numel() for grid in grids))
    generator = torch.Generator().manual_seed(0)
    rows = []
    for view, grid in zip(views, grids, strict=True):
        picks = torch.randperm(grid.numel(), generator=generator, device="cpu")
        picks = picks[: math.ceil(share * len(picks))].sort().values
        rows.append(widened(view[torch.unravel_index(picks, grid)]).reshape(len(picks), groups, -1))
    return torch.cat(rows).transpose(0, 1)


def _by_position(dense: Any, signal: Tensor, patches: bool) -> Tensor:
    """A view of shape ``(batch, *positions, channels, *kernel)``."""
    order = dense.weight.dim() - 2
    if not order:
        return signal.reshape(-1, signal.shape[-1])
    signal = signal.reshape(-1, *signal.shape[-order - 1 :])
    if patches:
        signal = pad(dense, signal)
        for axis, (size, stride, gap) in enumerate(
            zip(dense.kernel_size, dense.stride, dense.dilation, strict=True)
        ):
            signal = signal.unfold(axis + 2, gap * (size - 1) + 1, stride)[..., ::gap]
    return signal.movedim(1, order + 1)
