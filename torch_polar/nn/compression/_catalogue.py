"""The forms that a model's layers can take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import nn

from ..layers import standard_layer, tied_layers
from .calibration import Calibration
from .forms import (
    LONGEST_SIDE,
    Factored,
    Field,
    Heads,
    Link,
    Narrowing,
    SharedInput,
    Table,
    Tucker,
    Usage,
    config_fields,
    confirmed,
    groups_with_one_input,
    shared_modes,
    usage_of,
)


@dataclass(frozen=True)
class Catalogue:
    """The layers that may be compressed, each as a ``torch.nn`` layer, and how they are used."""

    model: nn.Module
    layers: Mapping[str, Any]
    ties: Sequence[Sequence[str]]
    usage: Mapping[str, Usage]
    calibration: Calibration | None

    @classmethod
    def of(
        cls, model: nn.Module, names: Sequence[str], calibration: Calibration | None
    ) -> "Catalogue":
        layers = {name: standard_layer(model.get_submodule(name)) for name in names}
        usage = dict.fromkeys(names, Usage())
        if calibration is not None:
            usage = usage_of(calibration.layers, calibration.sample)
        return cls(model, layers, tied_layers(model, names), usage, calibration)

    def own_forms(self, *, fast: bool, reshape: bool, by_work: bool) -> list[Factored]:
        """One form for each weight, which keeps the shapes of its layers."""
        groups = {name: group for group in self.ties for name in group}
        forms: list[Factored] = []
        for name, dense in self.layers.items():
            group = groups.get(name, [name])
            layers = {member: self.layers[member] for member in group}
            # Split modes suit an embedding, but are slow. An output layer's outputs are too many.
            table = fast if isinstance(dense, nn.Embedding) else len(dense.weight) > LONGEST_SIDE
            if len(group) == 1 and not (table and dense.weight.dim() == 2):
                forms.append(Tucker(layers, self.usage, fast, reshape and not fast, by_work))
            elif name == group[0]:
                forms.append(Table(layers, self.usage, fast))
        return forms

    def shared_inputs(self) -> list[SharedInput]:
        if self.calibration is None:
            return []
        tapes = [*self.calibration.tapes, *self.calibration.held_out]
        free = {name: x for name, x in self.layers.items() if name not in self._tables}
        everywhere = set.intersection(*({*groups_with_one_input(tape, free)} for tape in tapes))
        groups = sorted(everywhere, key=lambda group: self.calibration.order.index(group[0]))  # type: ignore[union-attr]
        return [SharedInput({n: free[n] for n in group}, self.usage, True) for group in groups]

    def narrowings(self) -> list[Narrowing]:
        if (calibration := self.calibration) is None:
            return []
        fixed = {name for name, usage in self.usage.items() if usage.read}
        fixed.update(*self.ties)
        found = shared_modes(calibration.sample, calibration.model, calibration.layers, fixed)
        modes = [
            kind.of(slots, self.model, self.layers, self.usage)
            for kind, all_slots in zip((Link, Heads), found, strict=True)
            for slots in all_slots
        ]
        return confirmed([mode for mode in modes if mode.width > 1], calibration)

    def config_fields(self, modes: Sequence[Narrowing]) -> list[Field]:
        """The fields of a transformers config, each with modes that take only widths it can set."""
        return [
            field._replace(modes=[replace(mode, step=field.step) for mode in field.modes])
            for field in config_fields(self.model, modes)
        ]

    @property
    def _tables(self) -> set[str]:
        wide = {name for name, dense in self.layers.items() if len(dense.weight) > LONGEST_SIDE}
        return wide.union(*self.ties)
