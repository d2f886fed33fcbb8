"""What distillation did."""

from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class DistillationReport:
    """The result of :func:`distill`, measured on the held-out samples.

    Attributes:
        output_error: The relative error of the returned model's outputs, as :func:`compress`
            measures it.
        agreement: The share of classes or tokens on which it agrees with the original, or None if
            the outputs are not scores.
        divergence: The Kullback–Leibler divergence of its scores from the original's, or None.
        output_error_before: The ``output_error`` of the model that was passed.
        agreement_before: Its ``agreement``.
        divergence_before: Its ``divergence``.
        lr: The rate that was used, as a share of each tensor's root mean square.
        blockwise: Whether each block was trained by itself, or else the model end to end.
        steps: The optimizer steps that the returned model has taken. It is 0 if none helped.
        notes: What else is worth knowing.
    """

    output_error: float | None
    agreement: float | None
    divergence: float | None
    output_error_before: float | None
    agreement_before: float | None
    divergence_before: float | None
    lr: float
    blockwise: bool
    steps: int
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The report in built-in types, ready for ``json.dumps``."""
        return asdict(self)

    def __str__(self) -> str:
        figures = {
            "Output error": (self.output_error_before, self.output_error, ".3g"),
            "Agreement": (self.agreement_before, self.agreement, ".1%"),
            "Divergence": (self.divergence_before, self.divergence, ".3g"),
        }
        lines = [
            f"{name} on held-out samples: {before:{form}} before, {after:{form}} after"
            for name, (before, after, form) in figures.items()
            if before is not None and after is not None
        ]
        way = "block by block" if self.blockwise else "end to end"
        first = f"Kept {self.steps:,} steps at a rate of {self.lr:.2g}, {way}"
        return "\n".join([first, *lines, *self.notes])
