"""Compressing a whole model: survey the layers, share out ranks, and fit them in turn."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import rich.console
import rich.progress
import torch
from torch import Tensor, nn

from ..layers import FactorizedLayer, Rank, TuckerLayout, check_model, copy_with, count
from ._allocate import allocate
from ._calibration import Calibration
from ._candidates import Candidates, survey
from ._fit import fit_layer, relative_error
from ._report import CompressionReport, LayerReport
from ._select import NO_GAIN, Selector, check_goal, given_layouts, reasons_to_skip
from ._signals import Record


@torch.inference_mode(False)  # the new model must be able to train
def compress(
    model: nn.Module,
    *,
    ratio: float | None = None,
    max_error: float | None = None,
    rank: Rank | Mapping[str, Rank] | None = None,
    include: Selector = None,
    exclude: Selector = None,
    calibration: Iterable[Any] | Tensor | None = None,
    progress: bool = False,
) -> tuple[nn.Module, CompressionReport]:
    """Copy a model with Tucker layers for its linear, embedding and convolutional ones.

    Give exactly one of ``ratio``, ``max_error`` and ``rank``. Devices, dtypes, train or eval mode
    and frozen flags are kept. A layer that would not shrink or cannot safely be replaced stays as
    it is, and the report says why.

    Args:
        model: The model. It is not changed.
        ratio: Parameters before / after, over the whole model. Ranks go where they remove the most
            error, and the result is at most 10% above ``ratio`` if whole ranks allow it.
        max_error: The relative error allowed to each layer.
        rank: Ranks by layer name, each as ``from_dense`` takes it. Or one for all layers: an int,
            cut to each layer's size, or a float share of each weight.
        include: Only replace these: names, glob patterns or classes, of layers or their parents.
        exclude: Never replace these.
        calibration: A few batches, each an input, a tuple of arguments or a dict of keyword
            arguments. With them, each layer is fitted to its outputs instead of its weight.
        progress: Draw progress bars on standard error.

    Returns:
        The new model, and a report that prints as a table.

    Raises:
        ValueError: If ``ratio`` cannot be met. The message gives the largest that can.

    Example:
        >>> model = nn.Sequential(nn.Linear(60, 200), nn.ReLU(), nn.Linear(200, 50))
        >>> small, report = compress(model, ratio=4, calibration=[torch.randn(256, 60)])
        >>> 4 <= report.ratio <= 4.4
        True
    """
    check_model(model)
    check_goal(ratio, max_error, rank)
    reasons = reasons_to_skip(model, include, exclude)
    batches = None if calibration is None else Calibration(model, calibration)
    fits = Compressor(model, reasons, batches, progress).run(ratio, max_error, rank)
    new = copy_with(model, {name: fit.layer for name, fit in fits.items()})
    return new, build_report(model, fits, reasons)


def fit_weights(
    model: nn.Module,
    ratio: float | None,
    max_error: float | None,
    include: Selector,
    exclude: Selector,
    progress: bool,
) -> tuple[dict[str, FactorizedLayer], CompressionReport]:
    """Tucker layers by name for a model that cannot be run, with no matrix reshaped."""
    reasons = reasons_to_skip(model, include, exclude)
    fits = Compressor(model, reasons, None, progress, reshape=False).run(ratio, max_error, None)
    return {name: fit.layer for name, fit in fits.items()}, build_report(model, fits, reasons)


class Fit(NamedTuple):
    layer: FactorizedLayer
    error: float
    error_of: str


class Compressor:
    """Fits the layers that have no reason to be skipped, and notes why it skips any more."""

    def __init__(
        self,
        model: nn.Module,
        reasons: dict[str, str | None],
        calibration: Calibration | None,
        progress: bool,
        reshape: bool = True,
    ) -> None:
        self._model, self._reasons, self._calibration = model, reasons, calibration
        self._progress, self._reshape = progress, reshape

    def run(
        self,
        ratio: float | None,
        max_error: float | None,
        rank: Rank | Mapping[str, Rank] | None,
    ) -> dict[str, Fit]:
        with torch.no_grad(), torch.autocast(self._device_type(), enabled=False):
            if max_error is not None:
                return self._fit_within(max_error)
            if self._calibration is not None:
                self._calibration.weigh(self._names())
            if ratio is not None:
                return self._fit_in_turn(self._share_out(ratio))
            assert rank is not None
            return self._fit_in_turn(given_layouts(self._model, rank, self._reasons))

    def _device_type(self) -> str:
        return "cuda" if any(p.is_cuda for p in self._model.parameters()) else "cpu"

    def _names(self) -> list[str]:
        return [name for name, reason in self._reasons.items() if reason is None]

    def _layers(self, task: str) -> Iterator[tuple[str, Any, Record | None]]:
        """The layers still in play, in the order that the model calls them if that is known."""
        names = self._names()
        records: Iterable[tuple[str, Record | None]] = dict.fromkeys(names).items()
        if self._calibration is not None:
            records = self._calibration.records(names)
        if self._progress:
            console = rich.console.Console(stderr=True)
            records = rich.progress.track(records, task, len(names), console=console)
        for name, record in records:
            yield name, self._model.get_submodule(name), record

    def _share_out(self, ratio: float) -> dict[str, TuckerLayout]:
        options = {
            name: survey(dense, record, self._reshape)
            for name, dense, record in self._layers("Choosing ranks")
        }
        layouts = {}
        for name, pick in allocate(options, count(self._model.parameters()), ratio).items():
            if layout := options[name].layout(pick):
                layouts[name] = layout
            else:
                self._reasons[name] = "costs less to keep" if pick else NO_GAIN
        return layouts

    def _fit_in_turn(self, layouts: Mapping[str, TuckerLayout]) -> dict[str, Fit]:
        """Each layer is fitted on what the compressed ones before it give, to undo their errors."""
        fits: dict[str, Fit] = {}
        for name, dense, record in self._layers("Fitting layers"):
            lesson = record
            if self._calibration and record:
                replaced = {earlier: fit.layer for earlier, fit in fits.items()}
                lesson = replace(record, inputs=self._calibration.inputs(name, record, replaced))
            fits[name] = _fit(dense, layouts[name], lesson, record)
        return fits

    def _fit_within(self, max_error: float) -> dict[str, Fit]:
        fits = {}
        for name, dense, record in self._layers("Fitting layers"):
            candidates = survey(dense, record, self._reshape)
            if fit := _smallest_within(dense, candidates, record, max_error):
                fits[name] = fit
            else:
                self._reasons[name] = f"{NO_GAIN} within max_error"
        return fits


def _fit(dense: Any, layout: TuckerLayout, lesson: Record | None, record: Record | None) -> Fit:
    """Fit a layer to ``lesson``, and measure it on ``record``."""
    layer = fit_layer(dense, layout, lesson)
    if record is None:
        return Fit(layer, relative_error([(layer.weight, dense.weight)]), "weight")
    pairs = zip(map(layer, record.inputs), record.outputs, strict=True)
    return Fit(layer, relative_error(pairs), "outputs")


def _smallest_within(
    dense: Any, candidates: Candidates, record: Record | None, max_error: float
) -> Fit | None:
    """Try the candidate that the estimates pick, correct them by the measured error, and repeat."""
    estimates = candidates.errors.sqrt()
    best, failed, passed = None, -1, len(estimates) - 1
    allowed, trials = max_error, 0
    while best is None or trials < 3:
        fitting = (estimates[failed + 1 : passed] <= allowed).nonzero()
        if not len(fitting):
            break
        pick, trials = failed + 1 + int(fitting[0]), trials + 1
        layout = candidates.layout(pick)
        assert layout is not None
        fit = _fit(dense, layout, record, record)
        if fit.error <= max_error:
            best, passed = fit, pick
        else:
            failed = pick
        # The growing margin ends the search where rounding, not rank, sets the error.
        allowed = float(estimates[pick]) * max_error / max(fit.error, 1e-30) * 0.99 ** (trials**2)
    return best


def build_report(
    model: nn.Module, fits: Mapping[str, Fit], reasons: Mapping[str, str | None]
) -> CompressionReport:
    layers = {}
    for name, reason in reasons.items():
        before = count(model.get_submodule(name).parameters())
        layers[name] = LayerReport(before, before, skipped=reason)
        if name in fits:
            layer, error, error_of = fits[name]
            after = count(layer.parameters())
            layers[name] = LayerReport(before, after, layer.shape, layer.rank, error, error_of)
    saved = sum(layer.parameters_before - layer.parameters_after for layer in layers.values())
    total = count(model.parameters())
    return CompressionReport(total, total - saved, layers)
