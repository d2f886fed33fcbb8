"""Charts of ratios to a peer. They are logarithmic and start at 1, so a loss points to the left."""

from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

WINS, LOSS = ("#3f51b5", "#9fa8da"), "#d84315"
Ratios = dict[str, float]  # by case. Above 1, torch_polar is the better


class Chart(NamedTuple):
    title: str
    series: dict[str, Ratios]  # one or two, by the peer's name


def times(ratio: float) -> str:
    return f"{ratio:.{0 if ratio >= 9.95 else 1 if ratio >= 1.5 else 2}f}×"


def _ratio_axes(height: float, ratios: list[float]) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(8, height), dpi=110, layout="constrained")
    axes = figure.subplots()
    ticks = [0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100, 200, 500]
    axes.set_xscale("log")
    axes.set_xticks(ticks, [f"{tick:g}×" for tick in ticks])
    low, high = min(*ratios, 1), max(*ratios, 1)
    margin = (high / low) ** 0.1
    axes.set_xlim(low / margin, high * margin)
    axes.minorticks_off()
    axes.axvline(1, color="black", linewidth=1)
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.tick_params(left=False, labelsize=9)
    axes.invert_yaxis()
    return figure, axes


def _save(figure: Figure, path: Path) -> None:
    """With a palette, which makes the file a third of the size."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    image.quantize(128).save(path, optimize=True)


def draw_bars(chart: Chart, path: Path) -> None:
    cases = list(dict.fromkeys(case for ratios in chart.series.values() for case in ratios))
    count = len(chart.series)
    everything = [ratio for ratios in chart.series.values() for ratio in ratios.values()]
    figure, axes = _ratio_axes(1.1 + len(cases) * (0.08 + 0.14 * count), everything)
    for index, (peer, ratios) in enumerate(chart.series.items()):
        places = [cases.index(case) + (index - (count - 1) / 2) * 0.42 for case in ratios]
        values = np.array(list(ratios.values()))
        colours = [WINS[index] if value >= 1 else LOSS for value in values]
        bars = axes.barh(places, values - 1, 0.8 / count, left=1, color=colours)
        axes.bar_label(bars, list(map(times, values)), padding=2, fontsize=7)
        axes.plot([], "s", color=WINS[index], label=f"against {peer}")
    if min(everything) < 1:
        axes.plot([], "s", color=LOSS, label="we lose")
    axes.set_yticks(range(len(cases)), cases)
    axes.set_ylim(len(cases) - 0.4, -0.6)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    figure.suptitle(chart.title, fontsize=11)
    _save(figure, path)


def draw_overview(rows: dict[str, Ratios], path: Path) -> None:
    """A dot for every case, and each row's geometric mean."""
    everything = [ratio for ratios in rows.values() for ratio in ratios.values()]
    figure, axes = _ratio_axes(0.8 + 0.42 * len(rows), everything)
    for place, ratios in enumerate(rows.values()):
        values = list(ratios.values())
        colours = [WINS[1] if value >= 1 else LOSS for value in values]
        axes.scatter(values, place + np.linspace(-0.14, 0.14, len(values)), 16, colours)
        mean = geometric_mean(values)
        axes.plot(mean, place, "D", color=WINS[0], markersize=7)
        axes.text(mean, place - 0.22, times(mean), ha="center", fontsize=9, fontweight="bold")
    axes.set_yticks(range(len(rows)), rows)
    axes.set_ylim(len(rows) - 0.6, -0.6)
    axes.set_xlabel("Each dot is one case, and red is a loss. ◆ is the geometric mean.", fontsize=9)
    _save(figure, path)
