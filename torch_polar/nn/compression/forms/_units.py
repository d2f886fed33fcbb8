"""The modes that weights share: sets of units that lie in the same tensors, and may be removed."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn

from ..calibration import Tape
from ._flow import PINNED, Flow, Place


class Slot(NamedTuple):
    """Where the units of a mode lie in one tensor. A layer's weight is in torch's orientation.

    Attributes:
        entries: The indices along ``axis``, of shape ``(units, entries of each)``.
        role: ``"stream"`` if the units are summed, as residuals are. In attention, ``"query"``,
            ``"key"`` or ``"value"``.
    """

    module: str
    tensor: str
    axis: int
    entries: Tensor
    role: str = ""


def shared_modes(
    tape: Tape, model: nn.Module, layers: Mapping[str, Any], fixed: set[str]
) -> tuple[list[list[Slot]], list[list[Slot]]]:
    """The modes between layers, and those of attention heads, that touch no ``fixed`` layer."""
    flow = Flow(model, {name: x for name, x in layers.items() if name not in fixed})
    flow.run(tape)
    return _Classes(flow).modes()


class _Classes:
    """The units that can only be removed together, and the tensors that each such class lies in."""

    def __init__(self, flow: Flow) -> None:
        self._flow = flow
        a, b = torch.cat(flow.edges, 1).numpy()
        graph = scipy.sparse.coo_array((np.ones(len(a), bool), (a, b)), (flow.count,) * 2)
        self._class = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
        self._places: dict[int, dict[Place, list[int]]] = defaultdict(lambda: defaultdict(list))
        for place, numbers in flow.numbers.items():
            for entry, unit in enumerate(self._of(numbers)):
                self._places[unit][place].append(entry)
        self._places.pop(self._class[PINNED], None)
        self._summed = set(self._of(torch.cat(flow.summed)))

    def modes(self) -> tuple[list[list[Slot]], list[list[Slot]]]:
        flow = self._flow
        attended = {u for found in flow.attention for x in found.values() for u in self._of(x)}
        alike = defaultdict(list)
        for unit, places in self._places.items():
            if unit not in attended:
                alike[tuple((place, len(entries)) for place, entries in places.items())].append(
                    unit
                )
        links = [slots for units in alike.values() if self._is_link(slots := self._slots(units))]
        nonlinear = set(self._of(torch.cat(flow.nonlinear)))
        uses = Counter(u for x in flow.attention for y in x.values() for u in self._of(y))
        heads = [[*self._attention(found, nonlinear, uses)] for found in flow.attention]
        return links, [slots for slots in heads if slots]

    def _of(self, numbers: Tensor) -> list[int]:
        return self._class[numbers.flatten().numpy()].tolist()

    def _slots(self, units: list[int]) -> list[Slot]:
        slots, role = [], "stream" if units[0] in self._summed else ""
        for place in self._places[units[0]]:
            entries = torch.tensor([self._places[unit][place] for unit in units], device="cpu")
            slots.append(Slot(*place, entries, role))
        return slots

    def _is_link(self, slots: list[Slot]) -> bool:
        """Whether layers read the units, and they are all the outputs of those that make them.

        Code that splits a layer's outputs between two modes counts on their being equally wide.
        """
        weights = [s for s in slots if s.module in self._flow.layers and s.tensor == "weight"]
        rows = [
            s
            for s in weights
            if s.axis == 0 and getattr(self._flow.layers[s.module], "groups", 1) == 1
        ]
        whole = all(s.entries.numel() == len(self._flow.layers[s.module].weight) for s in rows)
        return (
            whole and len(rows) > 0 and any(s.axis for s in weights) and len(slots[0].entries) > 1
        )

    def _attention(
        self, found: dict[str, Tensor], nonlinear: set[int], uses: Counter[int]
    ) -> Iterator[Slot]:
        """Its slots, if linear layers feed it and one reads it, with only scalings between."""
        if len(found) < 3 or found["value"].shape != found["key"].shape:
            return
        slots = []
        for role, labels in found.items():
            units = self._of(labels.mT)
            if any(u not in self._places or u in nonlinear or uses[u] > 1 for u in units):
                return
            if len({tuple((p, len(x)) for p, x in self._places[u].items()) for u in units}) > 1:
                return
            mine = self._slots(units)
            axes = sorted(s.axis for s in mine if s.tensor == "weight" and s.entries.shape[1] == 1)
            linear = all(isinstance(self._flow.layers.get(s.module), nn.Linear) for s in mine)
            if not linear or axes != ([0, 1] if role == "value" else [0]):
                return
            slots += [s._replace(entries=s.entries.view(labels.mT.shape), role=role) for s in mine]
        yield from slots
