"""What compression did to each layer, and to the model as a whole."""

from dataclasses import asdict, dataclass, field
from typing import Any

VECTOR = "a vector or a scalar"


class CompressionWarning(UserWarning):
    """The compressed model is far from the original or slower, or its calibration is poor."""


@dataclass(frozen=True)
class LayerReport:
    """One layer, or another module that holds a matrix.

    Attributes:
        parameters_before: Its parameters in the original model, bias included.
        parameters_after: The same in the new model.
        shape: The modes of its weight, or None if it was skipped.
        rank: One rank per mode, or the new shape of a narrowed weight, or None.
        error: The layer's own relative error, in the Frobenius norm.
        error_of: ``"weight"``, or ``"outputs"`` on the calibration. A factorised layer is given
            the original model's activations for that, and a pruned one the new model's.
        skipped: Why the layer was left as it was, or None.
        form: ``"tucker"``; ``"tied"`` for a low-rank table that several layers hold; ``"shared"``
            if it shares its input factor with others; or ``"narrow"`` if it was pruned.
    """

    parameters_before: int
    parameters_after: int
    shape: tuple[int, ...] | None = None
    rank: tuple[int, ...] | None = None
    error: float = 0.0
    error_of: str = "weight"
    skipped: str | None = None
    form: str | None = None


@dataclass(frozen=True)
class CompressionReport:
    """The result of :func:`compress`. It prints as a table.

    Attributes:
        parameters_before: All the parameters of the original model.
        parameters_after: All those of the new model.
        layers: A :class:`LayerReport` by layer name.
        dense_parameters: For every parameter that was left as it was, the reason.
        output_error: The error of the model's outputs, relative to how they vary from sample to
            sample, on the calibration samples that were held out. None if there were none.
        validation_error: The same on the ``validation`` batches, or None.
        multiply_adds_before: Those of the original model on one sample, or None if it never ran.
        multiply_adds_after: Those of the new model on the same.
        warnings: What is wrong with the result.
        notes: What else is worth knowing, such as each fallback that was taken.
        agreement: The share of the best classes or tokens that stay the same, on the
            ``validation`` batches or else on the held-out samples. None unless the model's outputs
            are scores.
        divergence: The mean Kullback–Leibler divergence of the new scores from the old on the same
            samples, in nats, or None.
    """

    parameters_before: int
    parameters_after: int
    layers: dict[str, LayerReport]
    dense_parameters: dict[str, str] = field(default_factory=dict)
    output_error: float | None = None
    validation_error: float | None = None
    multiply_adds_before: int | None = None
    multiply_adds_after: int | None = None
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    agreement: float | None = None
    divergence: float | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"dense_parameters": {}} | state)  # older pickles lack it

    @property
    def ratio(self) -> float:
        """Parameters before, divided by parameters after."""
        return self.parameters_before / self.parameters_after if self.parameters_after else 1.0

    @property
    def speedup(self) -> float | None:
        """Multiply-adds before, divided by multiply-adds after, if they were counted."""
        before, after = self.multiply_adds_before, self.multiply_adds_after
        return before / after if before and after else None

    def to_dict(self) -> dict[str, Any]:
        """The report in built-in types, ready for ``json.dumps``."""
        return {"ratio": self.ratio, "speedup": self.speedup, **asdict(self)}

    def __str__(self) -> str:
        rows = [("layer", "modes", "rank", "before", "after", "error")]
        for name, layer in self.layers.items():
            sizes = ("×".join(map(str, values or "-")) for values in (layer.shape, layer.rank))
            counts = f"{layer.parameters_before:,}", f"{layer.parameters_after:,}"
            error = f"{layer.error:.3g} ({layer.error_of})"
            if layer.form not in (None, "tucker"):
                error += f", {layer.form}"
            note = f"skipped: {layer.skipped}" if layer.skipped else error
            rows.append((name or "(model)", *sizes, *counts, note))  # type: ignore[arg-type]
        counts = f"{self.parameters_before:,}", f"{self.parameters_after:,}"
        rows.append(("whole model", "", "", *counts, f"ratio {self.ratio:.2f}"))
        if self.speedup is not None:
            counts = f"{self.multiply_adds_before:,}", f"{self.multiply_adds_after:,}"
            rows.append(("multiply-adds", "", "", *counts, f"speedup {self.speedup:.2f}"))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        line = "  ".join(f"{{:{side}{n}}}" for side, n in zip("<<<>><", widths, strict=True))
        return "\n".join([*(line.format(*row).rstrip() for row in rows), *self._remarks()])

    def _remarks(self) -> list[str]:
        others = [name for name, reason in self.dense_parameters.items() if reason == VECTOR]
        errors = {"held-out calibration": self.output_error, "validation": self.validation_error}
        agrees, diverges = self.agreement is not None, self.divergence is not None
        return [
            *([f"Left as they are: {len(others)} other parameters, each {VECTOR}."] * bool(others)),
            *(
                f"Output error on {on} samples: {x:.3g}"
                for on, x in errors.items()
                if x is not None
            ),
            *([f"Agreement with the original: {self.agreement:.1%}"] if agrees else []),
            *([f"Divergence from the original: {self.divergence:.3g} nats"] if diverges else []),
            *self.notes,
            *(f"Warning: {warning}" for warning in self.warnings),
        ]
