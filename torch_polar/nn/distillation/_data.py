"""The user's batches as the steps of an epoch, and the samples that are held out of them."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from torch import nn

from ..compression import run_for_outputs
from ..compression.calibration import Batch, Variety, fingerprint, read_batches, samples_of

_FEWEST_STEPS = 128  # of an epoch; a few large batches are cut up to give so many
_FEWEST_ENTRIES = 128  # of the inputs of a piece
_HOLD_OUT_EVERY, _MOST_HELD_OUT = 8, 32
NOT_FINITE = (
    "the held-out samples give no finite measure of small against the original; "
    "see that both models return finite outputs of the same shapes on them"
)
TOO_FEW = (
    "distill judges its result on samples that it does not train on, and batches has too few "
    "different ones for that; pass more varied samples, or a validation"
)


def split_batches(
    original: nn.Module, batches: Any, validation: Any
) -> tuple[list[Batch], list[Batch]]:
    """The batches to train on, and those to judge by. ``original`` must be in eval mode."""
    given = read_batches(original, batches, "training")
    splits = _runs_on_part(original, max(given, key=lambda batch: batch.samples))
    pieces = _pieces(given) if splits else given
    if validation is not None:
        return pieces, read_batches(original, validation, "validation")
    count = min(_MOST_HELD_OUT, math.ceil(len(pieces) / _HOLD_OUT_EVERY))
    held = {(2 * index + 1) * len(pieces) // (2 * count) for index in range(count)}
    held_out, variety = [pieces[index] for index in sorted(held)], Variety()
    for piece in pieces:
        variety.add(piece, piece.samples if splits else 1)
    others = [piece for index, piece in enumerate(pieces) if index not in held]
    training = [*_unlike(others, held_out, splits)]
    if not training or variety.alike:
        outputs = run_for_outputs(original, pieces[0])  # the model may reject the batch
        raise ValueError(NOT_FINITE if any(y.values.isnan().any() for y in outputs) else TOO_FEW)
    return training, held_out


def _unlike(batches: Sequence[Batch], held_out: Sequence[Batch], splits: bool) -> Iterator[Batch]:
    """The batches without any copy of a held-out sample, which would flatter the result."""

    def prints(batch: Batch) -> list[bytes]:
        return [*map(fingerprint, samples_of(batch, batch.samples if splits else 1))]

    known = {key for batch in held_out for key in prints(batch)}
    for batch in batches:
        new = [index for index, key in enumerate(prints(batch)) if key not in known]
        if new:
            yield batch.select(new) if splits and len(new) < batch.samples else batch


def _pieces(batches: Sequence[Batch]) -> list[Batch]:
    parts, pieces = math.ceil(_FEWEST_STEPS / len(batches)), []
    for batch in batches:
        total, entries = batch.samples, max([1, *(x.numel() for x in batch.tensors)])
        most = max(entries // _FEWEST_ENTRIES, 2 if len(batches) == 1 else 1)
        count = min(parts, total, most)
        if count == 1:
            pieces.append(batch)
        else:
            pieces += [batch.select(range(start, total, count)) for start in range(count)]
    return pieces


def _runs_on_part(model: nn.Module, batch: Batch) -> bool:
    """Whether the first axis may be cut. That of a graph's adjacency matrix may not."""
    if batch.samples == 1:
        return False
    try:
        run_for_outputs(model, batch.select([0]))
    except ValueError:
        return False
    return True
