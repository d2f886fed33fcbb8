"""What the forms that put factorised layers in the place of dense ones have in common."""

import abc
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ...layers import TuckerLayout, filter_cost, is_separable
from ._form import Form, Savings, SizeOptions, Usage
from ._record import Record

# Writing an activation and reading it back takes a CPU about as long as so many multiply-adds.
_TRAFFIC = 48
_CLEAR_GAIN = 0.9  # of the dense layer's time, which leaves room for the extra calls


class LayerFit(NamedTuple):
    """A new layer, and its own relative error: of its ``"weight"`` or of its ``"outputs"``.

    Attributes:
        too_wide: Whether it had too many inputs for a regression, and so was not refitted.
    """

    layer: Any
    error: float
    error_of: str
    too_wide: bool = False


@dataclass(frozen=True, eq=False)
class Factored(Form):
    """A form whose layers get a core and factors.

    Attributes:
        aligned: Whether to offer only ranks that fill a CPU's vectors.
        multiple: Every rank is a multiple of this, or else full.
    """

    layers: Mapping[str, Any]
    usage: Mapping[str, Usage]
    aligned: bool = False
    multiple: int = field(default=1, kw_only=True)

    @property
    def reads(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self.layers)

    @property
    def label(self) -> str:
        return "tucker"

    @property
    def fitted_on(self) -> tuple[str, ...]:
        """The layers whose rows ``fit`` needs. Without any, it needs the moments of a survey."""
        return self.reads

    def at_layout(self, layout: TuckerLayout, options: SizeOptions | None) -> Any:
        """The plan for ranks that the user gave. It has ``options`` if it is fitted on no rows."""
        return layout

    @abc.abstractmethod
    def fit(self, plan: Any, records: Mapping[str, Record], /) -> dict[str, LayerFit]:
        """The new layers."""

    def _savings(
        self, layout: TuckerLayout, ranks: Tensor, users: Mapping[str, Any], extra: int = 0
    ) -> Savings:
        """Those of each row of ranks, for a weight that ``users`` apply."""
        sizes = ranks.new_tensor(layout.sizes)
        stored = layout.groups * (ranks.prod(1) + (sizes * ranks * (ranks < sizes)).sum(1)) + extra
        whole = math.prod(layout.weight_shape)
        nothing = torch.zeros(len(ranks), dtype=torch.float64, device="cpu")
        saved, fast = nothing.clone(), stored < whole
        for name, dense in users.items():
            usage = self.usage[name]
            if isinstance(dense, nn.Embedding):  # a lookup had no multiply-adds, and gains few
                saved -= usage.positions * ranks[:, : layout.split].prod(1) * dense.embedding_dim
                fast &= len(layout.shape) == 2
            else:
                saved += usage.positions * (whole - _work(layout, ranks, usage)[0])
                fast &= relative_time(layout, ranks, usage) <= _CLEAR_GAIN
            fast &= not usage.fetched
        return Savings((whole - stored).double(), saved, fast, nothing)


def relative_time(layout: TuckerLayout, ranks: Tensor, usage: Usage) -> Tensor:
    """An estimate of a layer's time at each row of ranks, over that of the dense layer."""
    work, traffic = _work(layout, ranks, usage)
    if layout.feature_modes > 2:  # each product is a thin one, on a transposed copy
        traffic *= 4
    ends = _TRAFFIC * (layout.weight_shape[0] + layout.groups * layout.weight_shape[1]) / 2
    return (work + _TRAFFIC * traffic + ends) / (math.prod(layout.weight_shape) + ends)


def _work(layout: TuckerLayout, ranks: Tensor, usage: Usage) -> tuple[Tensor, Tensor]:
    """The multiply-adds, and the intermediate entries, for each position of a layer's output."""
    sizes, split, count = layout.sizes, layout.split, layout.feature_modes
    ranks, taps = ranks.double(), math.prod(sizes[count:])
    work, traffic = ranks[:, :count].prod(1) * taps, torch.zeros_like(ranks[:, 0])
    if taps > 1:
        filtered = ranks[:, 1:].prod(1)
        separable = is_separable(ranks[:, 0], ranks[:, count:].prod(1), taps, usage.stride)
        work = torch.where(separable, filtered * (taps + ranks[:, 0]), work)
        traffic += separable * filtered * (filter_cost(taps, usage.stride) - taps) / _TRAFFIC
    entries = torch.full_like(work, math.prod(sizes[split:count]) * usage.inputs_per_output)
    for mode in range(split, count):
        factored = ranks[:, mode] < sizes[mode]
        work += factored * entries * ranks[:, mode]
        entries = entries * ranks[:, mode] / sizes[mode]
        traffic += factored * entries
    entries = ranks[:, :split].prod(1)
    for mode in range(split):
        factored = ranks[:, mode] < sizes[mode]
        work += factored * entries * sizes[mode]
        traffic += factored * entries
        entries = entries * sizes[mode] / ranks[:, mode]
    return layout.groups * work, layout.groups * traffic


def matrix_ranks(rows: int, columns: int, aligned: bool, multiple: int) -> Tensor:
    """The ranks ``(r, columns)`` to offer for a matrix."""
    most = min(rows, columns)
    step = math.lcm(step_for(most) if aligned else 1, multiple)
    offered = [*range(multiple, min(step, most), multiple), *range(step, most + 1, step)]
    ranks = torch.tensor(offered, dtype=torch.long, device="cpu")
    return torch.stack([ranks, torch.full_like(ranks, columns)], 1)


def step_for(width: int) -> int:
    """The spacing of the widths that are offered, so that matrix products have no ragged edge."""
    return 16 if width >= 128 else 8 if width >= 64 else 1


def tail_shares(gram: Tensor) -> tuple[Tensor, float]:
    """For r = 1, 2, …, the share of the trace beyond the r largest eigenvalues; and the trace."""
    kept = torch.linalg.eigvalsh(gram).flip(0).clamp_min(0).double().cumsum(0).cpu()
    return (1 - kept / kept[-1] if kept[-1] > 0 else kept), float(kept[-1])
