"""Which of a model's outputs it is judged by, and whether they are scores of classes or tokens."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from ._batches import Batch

Kind = Literal["logits", "probabilities", "values", "labels"]

_CLASS_COUNTS = ("num_classes", "n_classes", "num_labels", "vocab_size")
_CLASSIFIERS = ("classifier", "lm_head")
_LEAST_MASK = 1e3  # a mask is at least this far below zero, and a hundred times the best scores
_LEAST_SOFT_MASK = 50  # or else this far, and beneath a wide gap


class Output(NamedTuple):
    """One tensor that a model returns, less the positions that are padding.

    Attributes:
        values: Scores have the shape ``(rows, classes)``. Log-probabilities count as logits.
    """

    values: Tensor
    kind: Kind

    @property
    def is_scores(self) -> bool:
        return self.kind in ("logits", "probabilities")


def outputs_of(model: nn.Module, returned: Any, batch: Batch) -> list[Output]:
    """What ``model`` is judged by, of all it ``returned`` on ``batch``. Gradients flow back."""
    return unpadded_outputs(model, results_in(model, returned), batch)


def unpadded_outputs(
    model: nn.Module, results: Iterable[tuple[Tensor, Kind]], batch: Batch
) -> list[Output]:
    decodes = getattr(getattr(model, "config", None), "is_encoder_decoder", False)
    decodes = decodes or any(name.startswith("decoder_") for name in batch.arguments)
    found = []
    for index, (y, kind) in enumerate(results):
        mask = batch.mask("target" if decodes and not index else "source")
        if kind in ("logits", "probabilities") and y.dim() > 3:  # a class for each pixel
            y = y.movedim(1, -1)
        elif mask is not None and y.dim() > 2 and y.shape[:2] == mask.shape and not mask.all():
            y = y[mask.to(y.device)]
        output = Output(y, kind)
        found.append(output._replace(values=y.flatten(0, -2)) if output.is_scores else output)
    return found


def results_in(model: nn.Module, returned: Any) -> list[tuple[Tensor, Kind]]:
    """The logits if the model names them, or else all its floats, or else its integers."""
    fields = returned if isinstance(returned, Mapping) else getattr(returned, "__dict__", {})
    if named := [y for key, y in fields.items() if str(key).endswith("logits") and _is_rows(y)]:
        return [(y, "logits") for y in named]
    leaves = tensors_in(returned)
    floats = [y for y in leaves if y.is_floating_point() or y.is_complex()]
    if not floats:
        return [(y, "labels") for y in leaves]
    # A loss beside other outputs says nothing more.
    return [(y, _kind(model, y.detach())) for y in [y for y in floats if y.dim()] or floats]


def tensors_in(returned: Any) -> list[Tensor]:
    """The tensors in containers, dataclasses and other plain objects, such as distributions."""
    if isinstance(returned, Tensor):
        return [returned]
    if isinstance(returned, Mapping):
        returned = [value for key, value in returned.items() if key != "past_key_values"]
    if isinstance(returned, list | tuple):
        return [y for item in returned for y in tensors_in(item)]
    fields = getattr(returned, "__dict__", {}).values()
    return tensors_in([x for x in fields if isinstance(x, Tensor | Mapping | list | tuple)])


def masked_entries(y: Tensor) -> Tensor | None:
    """True where an entry is infinite, or is a large negative number that stands for -∞."""
    if not y.numel():
        return None
    if y.is_complex() or not y.dim():
        return None if y.isfinite().all() else ~y.isfinite()
    lowest, highest = y.aminmax()
    if lowest > -_LEAST_SOFT_MASK and highest.isfinite():
        return None
    best = y.amax(-1).nan_to_num(0, 0, 0).abs().median()
    masked, limit = ~y.isfinite(), -max(_LEAST_MASK, 100 * float(best))
    if ((y < limit) & ~masked).any():  # scores to which the mask was added lie on both sides of it
        masked |= y < limit / 2
    if (soft := _far_below(y, masked)) is not None:
        masked |= soft
    return masked if masked.any() else None


def _far_below(y: Tensor, masked: Tensor) -> Tensor | None:
    """Entries beneath a gap that is wider than all the others' range, if they differ by row.

    Those that are the same in all rows do not add to how the outputs vary, and may be no mask.
    """
    if y.dim() < 2:
        return None
    lowest, highest = y.masked_fill(masked, math.inf).min(), y.masked_fill(masked, -math.inf).max()
    below = (y < (lowest + highest) / 2) & ~masked
    top, floor = y.where(below, -math.inf).max(), y.masked_fill(below | masked, math.inf).min()
    if not (-math.inf < top < -_LEAST_SOFT_MASK and floor - top > highest - floor):
        return None
    rows = below.flatten(0, -2)
    return below if (rows.any(0) & ~rows.all(0)).any() and not rows.all(1).any() else None


def _is_rows(y: Any) -> bool:
    return isinstance(y, Tensor) and y.is_floating_point() and y.dim() > 1 and y.shape[-1] > 1


def _kind(model: nn.Module, y: Tensor) -> Kind:
    """Bare outputs are scores if they are normalised or masked, or if the model has classes."""
    if not _is_rows(y) or y.dim() > 3 or not y.numel():
        return "values"
    rows, tolerance = y.flatten(0, -2)[:64], max(1e-4, 4 * torch.finfo(y.dtype).eps)
    if rows.min() >= 0 and (rows.float().sum(1) - 1).abs().max() < tolerance:
        return "probabilities"
    normalised = rows.float().logsumexp(1).abs().max() < tolerance
    if normalised or masked_entries(rows) is not None or y.shape[-1] in _class_counts(model):
        return "logits"
    return "values"


def _class_counts(model: nn.Module) -> list[Any]:
    heads = (getattr(model, name, None) for name in _CLASSIFIERS)
    counts = [getattr(model, name, None) for name in _CLASS_COUNTS]
    counts += [getattr(head, "out_features", None) for head in heads]
    return [count for count in counts if isinstance(count, int)]
