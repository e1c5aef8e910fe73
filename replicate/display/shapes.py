"""Drawing with matplotlib: curves with their bands, weighted histograms, and boxes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from replicate.arrays import Floats
from replicate.display.canvas import Canvas
from replicate.display.figures import COLOURS, PANELS, PLAIN, Numbers, fitted, legend, panel_axes, tidy

_NAMED = 16  # series, above which a legend would crowd out the plot


@dataclass(frozen=True)
class Series:
    name: str
    x: Floats  # of a curve its points; of a histogram its edges
    value: Floats
    low: Floats
    high: Floats


def _curve(axes: Axes, series: Series, colour: Any, place: int) -> None:
    order = np.argsort(series.x)
    axes.fill_between(series.x[order], series.low[order], series.high[order], color=colour, alpha=0.18, linewidth=0)
    axes.plot(series.x[order], series.value[order], color=colour, marker="o" if len(order) < 12 else None, markersize=3)


def _lorenz(axes: Axes, series: Series, colour: Any, place: int) -> None:
    """Every curve runs from corner to corner, and the diagonal is equality."""
    if place == 0:
        axes.plot([0, 1], [0, 1], color="#888888", linestyle="--", linewidth=0.8)
    if np.isfinite(series.value).any():
        ends = (np.r_[0, each, 1] for each in (series.x, series.value, series.low, series.high))
        _curve(axes, Series(series.name, *ends), colour, place)


def _steps(axes: Axes, series: Series, colour: Any, place: int) -> None:
    axes.fill_between(series.x, series.low, series.high, step="post", color=colour, alpha=0.18, linewidth=0)
    marker = "o" if len(series.x) < 12 else None
    axes.plot(series.x, series.value, drawstyle="steps-post", color=colour, marker=marker, markersize=3)


def _histogram(axes: Axes, series: Series, colour: Any, place: int) -> None:
    axes.stairs(series.value, series.x, color=colour, alpha=0.22, fill=True)
    axes.stairs(series.value, series.x, color=colour, linewidth=1.3)


def _box(axes: Axes, series: Series, colour: Any, place: int) -> None:
    five = dict(zip(("whislo", "q1", "med", "q3", "whishi"), series.value, strict=True))
    style: dict[str, Any] = {"boxprops": {"facecolor": (colour, 0.35)}, "medianprops": {"color": "black"}}
    style |= {"orientation": "horizontal"} if matplotlib.__version_info__ >= (3, 10) else {"vert": False}
    axes.bxp([five], [place], widths=0.6, patch_artist=True, showfliers=False, **style)


_DRAW: dict[str, Callable[[Axes, Series, Any, int], None]] = {
    "curves": _curve,
    "lorenz": _lorenz,
    "steps": _steps,
    "histogram": _histogram,
    "box": _box,
}


@dataclass(frozen=True)
class Panel:
    title: str
    series: Sequence[Series]
    x_axis: str
    y_axis: str


def draw(kind: str, panels: Sequence[Panel], canvas: Canvas) -> list[Axes]:
    names = list(dict.fromkeys(series.name for panel in panels[:PANELS] for series in panel.series))
    few = COLOURS[1:] + COLOURS[:1]
    colours = few if len(names) <= len(few) else list(map(tuple, colormaps["viridis"](np.linspace(0, 0.9, len(names)))))
    heights = [min(0.9 + 0.35 * len(panel.series), 20) if kind == "box" else 3.4 for panel in panels[:PANELS]]
    every = panel_axes(canvas, heights, 0.3, len(panels))
    for axes, panel in zip(every, panels, strict=False):
        for place, series in enumerate(panel.series):
            _DRAW[kind](axes, series, colours[names.index(series.name)], place)
        if kind == "box":
            axes.set_yticks(range(len(panel.series)), [fitted(each.name, 32) for each in panel.series], **PLAIN)
            axes.set_ylim(len(panel.series) - 0.5, -0.5)
        else:
            axes.yaxis.set_major_formatter(Numbers())
        axes.grid(axis="x" if kind == "box" else "y", color="#dddddd", linewidth=0.6)
        axes.set_axisbelow(True)
        tidy(axes, panel.title, 70, 8)
        axes.set_xlabel(fitted(panel.x_axis, 90), fontsize=9, **PLAIN)
        axes.set_ylabel(panel.y_axis, fontsize=9)
    if kind != "box" and 1 < len(names) <= _NAMED:
        handles = [Patch(color=colour) for colour in colours[: len(names)]]
        legend(canvas, every[0], handles, [fitted(name, 44, 1) for name in names])
    return every
