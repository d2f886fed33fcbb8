"""How far one model's outputs are from another's, measured against how those vary."""

import contextlib
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ...linalg import doubled, squares
from ..layers import widened
from .calibration import Batch, Output, masked_entries, outputs_of, squared_norm

_SLAB_ENTRIES = 2**21


class Comparison(NamedTuple):
    """A model beside its original. A figure that could not be measured is None.

    Attributes:
        error: ‖new − old‖ / ‖old − its mean over the samples‖, for the output where that is
            largest. Each row of scores is first shifted to a mean of zero.
        agreement: The share of the rows of scores whose best class or token is the same.
        divergence: The mean Kullback–Leibler divergence of the new scores from the old, in nats.
    """

    error: float | None = None
    agreement: float | None = None
    divergence: float | None = None

    @property
    def loss(self) -> float:
        """One figure by which to rank models: the divergence, or else the squared error."""
        loss = self.divergence
        if loss is None and self.error is not None:
            loss = self.error**2
        if loss is None and self.agreement is not None:
            loss = 1 - self.agreement
        return math.inf if loss is None or math.isnan(loss) else loss


def compare_models(model: nn.Module, original: nn.Module, batches: Iterable[Batch]) -> Comparison:
    """Run both models on the batches, in eval mode, and leave them as they were."""
    with evaluating(model), evaluating(original):
        return compare_outputs(
            (run_for_outputs(model, batch), run_for_outputs(original, batch)) for batch in batches
        )


def run_for_outputs(
    model: nn.Module, batch: Batch, device: torch.device | None = None
) -> list[Output]:
    """The batch is put on ``device``, or else where the model's first weights are."""
    device = device or next((x.device for x in model.parameters() if not x.is_meta), None)
    batch = batch.map(lambda x: x.detach().to(device, copy=True))  # the model may work in place
    return outputs_of(model, batch.run(model), batch)


def compare_outputs(
    pairs: Iterable[tuple[Sequence[Output], Sequence[Output]]],
    more: Callable[[], Sequence[Output]] | None = None,
) -> Comparison:
    """Compare the new and the old outputs of each batch.

    ``more`` gives further old outputs, to show how they vary if these are too few for that.
    """
    tallies: dict[int, _Tally] = defaultdict(_Tally)
    for new, old in pairs:
        if [y.values.numel() for y in new] != [y.values.numel() for y in old]:
            return Comparison()  # as when a detector keeps other boxes
        for index, (found, wanted) in enumerate(zip(new, old, strict=True)):
            tallies[index].add(found.values.to(wanted.values.device), wanted)
    if more is not None and any(x.entries and x.variance is None for x in tallies.values()):
        for index, wanted in enumerate(more()):
            tallies[index].add(None, wanted)
    errors = [error for tally in tallies.values() if (error := tally.error) is not None]
    rows, scored = (sum(getattr(x, key) for x in tallies.values()) for key in ("rows", "scored"))
    return Comparison(
        max(errors, default=None),
        sum(x.agreeing for x in tallies.values()) / rows if rows else None,
        sum(x.divergence for x in tallies.values()) / scored if scored else None,
    )


@contextlib.contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """In eval mode and off the graph. Modes and buffers are put back afterwards."""
    modes = {module: module.training for module in model.modules()}
    buffers = {buffer: buffer.clone() for buffer in model.buffers()}
    try:
        with torch.no_grad():
            model.eval()
            yield
    finally:
        for module, training in modes.items():
            module.training = training
        for buffer, values in buffers.items():  # a model may count its calls
            if buffer.shape == values.shape and not buffer.is_inference():
                buffer.data.copy_(values)


class _Variance:
    """The spread of each column about its own mean, merged slab by slab (Chan and others, 1979)."""

    def __init__(self) -> None:
        self._count = self._mean = torch.zeros((), device="cpu")
        self.squares = 0.0

    def add(self, rows: Tensor, seen: Tensor | None) -> None:
        """``rows`` is zero where it is not ``seen``."""
        count = rows.new_full((), len(rows)).real if seen is None else seen.sum(0)
        mean = rows.sum(0) / count.clamp_min(1)
        self.squares += squared_norm(rows - mean if seen is None else (rows - mean) * seen)
        count, step = count.cpu().double(), doubled(mean.cpu()) - self._mean
        share = count / (self._count + count).clamp_min(1)
        self.squares += float((squares(step) * self._count * share).sum())
        self._count, self._mean = self._count + count, self._mean + share * step

    @property
    def freedom(self) -> float:
        return float((self._count - 1).clamp_min(0).expand(self._mean.shape).sum())


class _Tally:
    """The sums for one output."""

    def __init__(self) -> None:
        self.missed = self.divergence = self._energy = 0.0
        self.entries = self.rows = self.scored = self.agreeing = 0
        # An offset may belong to each feature of a row, or to each entry of a sample.
        self._by_row: dict[object, _Variance] = defaultdict(_Variance)
        self._by_sample: dict[object, _Variance] = defaultdict(_Variance)

    def add(self, new: Tensor | None, output: Output) -> None:
        old = output.values
        if not old.numel():
            return
        if output.kind == "labels":
            if new is not None:
                self.rows += old.numel()
                self.agreeing += int((new.flatten() == old.flatten()).sum())
            return
        old = old.reshape(-1, 1) if old.dim() < 2 else old
        olds = old.split(max(1, _SLAB_ENTRIES // old[0].numel()))
        news = [None] * len(olds) if new is None else new.reshape(old.shape).split(len(olds[0]))
        for found, wanted in zip(news, olds, strict=True):
            self._add_slab(found, output._replace(values=wanted))

    @property
    def variance(self) -> float | None:
        """That of an entry, about whichever mean explains more."""
        found = [
            sum(x.squares for x in groups.values()) / freedom
            for groups in (self._by_row, self._by_sample)
            if (freedom := sum(x.freedom for x in groups.values()))
        ]
        return min(found, default=None)

    @property
    def error(self) -> float | None:
        if not self.entries or self.variance is None:
            return None
        # What varies by no more than rounding is a constant, and is measured against its size.
        varies = self.variance * self.entries > 1e-13 * self._energy
        total = self.variance * self.entries if varies else self._energy
        error = math.sqrt(self.missed / total) if total else float(self.missed > 0)
        return math.inf if math.isnan(error) else error

    def _add_slab(self, new: Tensor | None, output: Output) -> None:
        old = widened(output.values)
        found = old if new is None else widened(new)
        if output.kind == "probabilities":
            old, found = old.log(), found.clamp_min(torch.finfo(found.dtype).tiny).log()
        masked = masked_entries(old)
        if output.is_scores and new is not None:
            found = _with_mask_of_old(found, masked)
            self._add_scores(found, old)
        seen = None if masked is None else ~masked
        old, missed = (_centred(y, seen, output.is_scores) for y in (old, found - old))
        if new is not None:
            self.missed += squared_norm(missed)
            self._energy += squared_norm(old)
            self.entries += old.numel() if seen is None else int(seen.sum())
        self._by_row[old.shape[-1]].add(
            old.flatten(0, -2), seen if seen is None else seen.flatten(0, -2)
        )
        if old.dim() > 2 and (old.shape[1:] in self._by_sample or len(self._by_sample) < 8):
            self._by_sample[old.shape[1:]].add(old, seen)

    def _add_scores(self, new: Tensor, old: Tensor) -> None:
        if (unknown := old.isnan()).any():  # such a class would win every comparison
            kept = ~unknown.all(1)
            new, old = (y.masked_fill(unknown, -math.inf)[kept] for y in (new, old))
        self.rows += len(old)
        self.scored += len(old)
        self.agreeing += int((new.argmax(1) == old.argmax(1)).sum())
        old = old.log_softmax(1)
        chances = old.exp()
        terms = old.sub_(new.log_softmax(1)).mul_(chances).masked_fill_(~(chances > 0), 0)
        self.divergence += float(terms.sum(1).clamp_min(0).sum())


def _with_mask_of_old(new: Tensor, masked: Tensor | None) -> Tensor:
    """A mask may depend on the scores, as that of the k best does.

    A class that only the new model masks is given the lowest score that its row has left.
    """
    if masked is None or (own := masked_entries(new)) is None:
        return new
    lowest = new.masked_fill(own, math.inf).amin(1, keepdim=True)
    return torch.where(own & ~masked & (new < 0), lowest, new)


def _centred(y: Tensor, seen: Tensor | None, scores: bool) -> Tensor:
    """Zero where it is masked. Scores mean the same when shifted, so each row loses its mean."""
    if seen is None:
        return y - y.mean(-1, keepdim=True) if scores else y
    y = y.where(seen, 0)
    if not scores:
        return y
    return (y - y.sum(-1, keepdim=True) / seen.sum(-1, keepdim=True).clamp_min(1)) * seen
