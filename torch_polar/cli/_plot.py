"""The sheet that ``--plot`` draws."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._atomic import writing
from .._text import plain
from ..solvers import TuckerFit
from ._data import Data
from ._reconstruct import part_of
from ._solve import Fit
from ._summary import fit_record, fit_rows

_MOST_MODES = 6
_MOST_COLUMNS = 3
_MOST_PIXELS = 512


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
    convergence, spectra = top.subplots(1, 2)
    _draw_convergence(convergence, fit)
    _draw_spectra(spectra, fit)
    _draw_factors(middle, fit)
    _draw_slice(bottom, fit, data)
    with writing(path, overwrite) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Data has no positive values")
        figure.savefig(temporary, dpi=85, format=path.suffix[1:].lower())


def _modes(fit: Fit) -> list[int]:
    if isinstance(fit, TuckerFit):
        return list(fit.modes)
    return list(range(fit.weights.ndim - 1, len(fit.shape)))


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


def _draw_convergence(axes: Axes, fit: Fit) -> None:
    scale = max(fit.report.objective, default=0) or 1
    gradient = [norm / scale for norm in fit.report.gradient_norm]
    curves = {"gradient / objective": gradient, "step of the factors": fit.report.step}
    _draw_curves(axes, curves, "Convergence", "sweep")


def _draw_spectra(axes: Axes, fit: Fit) -> None:
    if isinstance(fit, TuckerFit):
        unfolded = {m: fit.core.movedim(m, 0).flatten(1) for m in fit.modes[:_MOST_MODES]}
        curves = {f"mode {m}": torch.linalg.svdvals(x.cpu()) for m, x in unfolded.items()}
    else:  # the core is diagonal, so its weights are the singular values of each unfolding
        weights = fit.weights.cpu().reshape(-1, fit.rank).norm(dim=0)
        curves = {"every mode": weights.sort(descending=True).values}
    curves = {name: values.numpy() for name, values in curves.items()}
    _draw_curves(axes, curves, "Spectrum of each mode of the fit", "singular value number")


def _draw_factors(panel: Any, fit: Fit) -> None:
    shown = list(zip(_modes(fit), fit.factors, strict=True))[:_MOST_MODES]
    row = panel.subplots(1, len(shown), squeeze=False)[0]
    for axes, (mode, factor) in zip(row, shown, strict=True):
        leading = factor[:, :_MOST_COLUMNS].numpy(force=True)
        lines = axes.plot(abs(leading) if factor.is_complex() else leading, linewidth=1.2)
        axes.set(title=f"Mode {mode}", xlabel="index")
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        if axes is row[0]:
            axes.set_ylabel("leading factors" + " (magnitude)" * factor.is_complex())
            numbers = range(1, len(lines) + 1)
            row[-1].legend(
                lines, numbers, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5)
            )


def _draw_slice(panel: Any, fit: Fit, data: Data) -> None:
    """The middle slice across the first two modes that are long enough to make a picture."""
    source = data.sources[0]
    shape = source.shape
    across = sorted(sorted(range(len(shape)), key=lambda m: -min(shape[m], 12))[:2])
    spans = tuple(
        slice(0, n, math.ceil(n / _MOST_PIXELS)) if m in across else slice(n // 2, n // 2 + 1)
        for m, n in enumerate(shape)
    )
    stacked = (slice(0, 1),) * (len(fit.shape) - len(shape))
    size = [len(range(shape[m])[spans[m]]) for m in across]
    rebuilt = part_of(fit, stacked + spans).numpy(force=True).reshape(size)
    original = source[spans].reshape(size).astype(rebuilt.dtype)
    if data.observed:
        original[~data.observed[spans].reshape(size)] = np.nan
    images = [original, rebuilt, original - rebuilt]
    if is_complex := np.iscomplexobj(rebuilt):
        images = [abs(image) for image in images]
    where = ", ".join(":" if m in across else str(n // 2) for m, n in enumerate(shape))
    titles = (f"Data [{where}]" + ", magnitude" * is_complex, "Reconstruction", "Difference")
    both = {"vmin": np.nanmin(images[:2]), "vmax": np.nanmax(images[:2])}
    limit = np.abs(np.nan_to_num(images[2])).max() or 1
    styles = (
        both,
        both,
        {
            "vmin": 0 if is_complex else -limit,
            "vmax": limit,
            "cmap": "Reds" if is_complex else "RdBu_r",
        },
    )
    rows, columns = (shape[m] for m in across)
    row = panel.subplots(1, 3, sharey=True)
    for axes, image, title, style in zip(row, images, titles, styles, strict=True):
        extent = (-0.5, columns - 0.5, rows - 0.5, -0.5)
        axes.imshow(image, aspect="auto", interpolation="nearest", extent=extent, **style)
        axes.set(title=title, xlabel=f"mode {across[1]}")
        axes.locator_params(integer=True)
    row[0].set_ylabel(f"mode {across[0]}")
    for axes in row[1:]:
        panel.colorbar(axes.images[0], ax=axes)
