"""What compression did to each layer."""

from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class LayerReport:
    """One linear, embedding or convolutional layer.

    Attributes:
        parameters_before: Its parameters in the original model, bias included.
        parameters_after: The same in the new model.
        shape: The modes its weight was factored over, or None if it was skipped.
        rank: One rank per mode, or None.
        error: The layer's own relative error, in the Frobenius norm.
        error_of: ``"weight"``, or ``"outputs"`` on the inputs that the calibration batches give
            the layer in the original model.
        skipped: Why the layer was left as it was, or None.
    """

    parameters_before: int
    parameters_after: int
    shape: tuple[int, ...] | None = None
    rank: tuple[int, ...] | None = None
    error: float = 0.0
    error_of: str = "weight"
    skipped: str | None = None


@dataclass(frozen=True)
class CompressionReport:
    """The result of :func:`compress`. It prints as a table.

    Attributes:
        parameters_before: All the parameters of the original model.
        parameters_after: All those of the new model.
        layers: A :class:`LayerReport` by layer name.
    """

    parameters_before: int
    parameters_after: int
    layers: dict[str, LayerReport]

    @property
    def ratio(self) -> float:
        """Parameters before, divided by parameters after."""
        return self.parameters_before / self.parameters_after if self.parameters_after else 1.0

    def to_dict(self) -> dict[str, Any]:
        """The report in built-in types, ready for ``json.dumps``."""
        return {"ratio": self.ratio, **asdict(self)}

    def __str__(self) -> str:
        rows = [("layer", "modes", "rank", "before", "after", "error")]
        for name, layer in self.layers.items():
            sizes = ("×".join(map(str, values or "-")) for values in (layer.shape, layer.rank))
            counts = f"{layer.parameters_before:,}", f"{layer.parameters_after:,}"
            error = f"{layer.error:.3g} ({layer.error_of})"
            note = f"skipped: {layer.skipped}" if layer.skipped else error
            rows.append((name or "(model)", *sizes, *counts, note))  # type: ignore[arg-type]
        counts = f"{self.parameters_before:,}", f"{self.parameters_after:,}"
        rows.append(("whole model", "", "", *counts, f"ratio {self.ratio:.2f}"))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        line = "  ".join(f"{{:{side}{n}}}" for side, n in zip("<<<>><", widths, strict=True))
        return "\n".join(line.format(*row).rstrip() for row in rows)
