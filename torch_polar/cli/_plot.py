"""The sheet that ``--plot`` draws."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._atomic import writing
from .._coordinates import Axis
from .._text import plain
from ..solvers import TuckerFit
from ._data import Data
from ._plot_axes import label_axis
from ._plot_entries import draw_entries, is_too_sparse
from ._plot_slice import draw_slice
from ._solve import Fit
from ._summary import fit_record, fit_rows

_MOST_MODES = 6
_MOST_COLUMNS = 3


def draw_sheet(path: Path, fit: Fit, data: Data, title: str, *, overwrite: bool) -> None:
    # A bare Figure needs no display, and leaves pyplot's state alone.
    figure = Figure(figsize=(11, 9.5), layout="constrained")
    facts = dict(fit_rows(fit_record(fit)))
    figure.suptitle(
        f"{plain(title)}: {facts['shape']}, {facts['model']}, rank {facts['rank']}\n"
        f"relative error {facts['relative error']}, compression ratio {facts['compression ratio']}",
        parse_math=False,
    )
    grid = figure.add_gridspec(3, height_ratios=(1, 0.9, 1.25))
    top, middle, bottom = (figure.add_subfigure(grid[row]) for row in range(3))
    error, convergence, spectra = top.subplots(1, 3)
    _draw_error(error, fit)
    _draw_convergence(convergence, fit)
    _draw_spectra(spectra, fit)
    _draw_factors(middle, fit)
    (draw_entries if is_too_sparse(data) else draw_slice)(bottom, fit, data)
    with writing(path, overwrite) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Data has no positive values")
        figure.savefig(temporary, dpi=85, format=path.suffix[1:].lower())


def _modes(fit: Fit) -> list[int]:
    if isinstance(fit, TuckerFit):
        return list(fit.modes)
    return list(range(fit.weights.ndim - 1, len(fit.shape)))


def _axis(fit: Fit, mode: int) -> Axis:
    return fit.coordinates[mode] if fit.coordinates else Axis()


def _name(fit: Fit, mode: int) -> str:
    """For a legend, which takes $ for mathematics and hides what begins with an underscore."""
    name = plain(_axis(fit, mode).name)[:20].replace("$", r"\$")
    return f"{mode}: {name}" if name else f"mode {mode}"


def _draw_curves(axes: Axes, curves: dict[str, Any], title: str, xlabel: str) -> None:
    """Positive values on a log scale, against 1, 2, 3 and so on."""
    for name, values in curves.items():
        values = np.asarray(values, float)
        steps = np.arange(1, len(values) + 1)
        shown = np.where(values > 0, values, np.nan)
        axes.plot(steps, shown, marker="." if len(values) <= 100 else "", label=name)
    if any((np.asarray(values) > 0).any() for values in curves.values()):
        axes.set_yscale("log")
    axes.set(title=title, xlabel=xlabel)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)


def _draw_error(axes: Axes, fit: Fit) -> None:
    errors = fit.report.error
    _draw_curves(axes, {"relative error": errors}, "Error", "sweep")
    if isinstance(fit, TuckerFit) and fit.held_out_error:
        axes.axhline(fit.held_out_error, color="C1", linestyle="--", label="on held-out entries")
        errors = [*errors, fit.held_out_error]
    if max(errors, default=0) < 10 * min(errors, default=0):
        axes.set_yscale("linear")
        axes.ticklabel_format(axis="y", useOffset=False)
    axes.legend(frameon=False)


def _draw_convergence(axes: Axes, fit: Fit) -> None:
    scale = max(map(abs, fit.report.objective), default=0) or 1
    gradient = [norm / scale for norm in fit.report.gradient_norm]
    curves = {"gradient / objective": gradient, "step of the factors": fit.report.step}
    _draw_curves(axes, curves, "Convergence", "sweep")


def _draw_spectra(axes: Axes, fit: Fit) -> None:
    if isinstance(fit, TuckerFit):
        unfolded = {m: fit.core.movedim(m, 0).flatten(1) for m in fit.modes[:_MOST_MODES]}
        curves = {_name(fit, m): torch.linalg.svdvals(x.cpu()) for m, x in unfolded.items()}
    else:  # the core is diagonal, so its weights are the singular values of each unfolding
        weights = fit.weights.cpu().reshape(-1, fit.rank).norm(dim=0)
        curves = {"every mode": weights.sort(descending=True).values}
    curves = {name: values.numpy() for name, values in curves.items()}
    _draw_curves(axes, curves, "Spectrum of each mode", "singular value number")


def _draw_factors(panel: Any, fit: Fit) -> None:
    shown = list(zip(_modes(fit), fit.factors, strict=True))[:_MOST_MODES]
    row = panel.subplots(1, len(shown), squeeze=False)[0]
    longest: list[Any] = []
    for axes, (mode, factor) in zip(row, shown, strict=True):
        leading = factor[:, :_MOST_COLUMNS].numpy(force=True)
        lines = axes.plot(abs(leading) if factor.is_complex() else leading, linewidth=1.2)
        axes.set_title(f"Factor of mode {mode}")
        label_axis(axes.xaxis, _axis(fit, mode), mode, len(leading))
        longest = max(longest, lines, key=len)
    row[0].set_ylabel("leading columns" + " (magnitude)" * fit.factors[0].is_complex())
    numbers = range(1, len(longest) + 1)
    row[-1].legend(longest, numbers, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
