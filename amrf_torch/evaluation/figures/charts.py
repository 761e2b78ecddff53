"""Curves and bars of mean scores, with one panel for each data set."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from amrf_torch.evaluation.figures.style import at_usual, by_dataset, looks
from amrf_torch.evaluation.folder import Results
from amrf_torch.evaluation.tables import mean

Figures = Iterator[tuple[str, Figure]]

_PANEL = (3.2, 2.9)  # inches
_LABELS = {
    "rate": "sampling rate, M / N",
    "snr_db": "SNR (dB)",
    "psnr": "PSNR (dB)",
    "seconds": "seconds per image",
}
_NOISELESS_GAP = 10.0  # infinite SNR is drawn this many dB beyond the highest finite one


def against_rate(results: Results) -> Figures:
    """PSNR against the sampling rate."""
    yield "", _curves(*at_usual(results, "snr_db"), "rate", "psnr")


def time_against_rate(results: Results) -> Figures:
    """Runtime against the sampling rate."""
    yield "", _curves(*at_usual(results, "snr_db"), "rate", "seconds")


def against_snr(results: Results) -> Figures:
    """PSNR against the SNR."""
    yield "", _curves(*at_usual(results, "rate"), "snr_db", "psnr")


def _curves(results: Results, setting: str, x: str, y: str) -> Figure:
    figure, panels = _panels(results, setting)
    styles, values = looks(results), sorted({getattr(cell, x) for cell in results})
    beyond = max(filter(math.isfinite, values), default=0.0) + _NOISELESS_GAP
    places = {value: min(value, beyond) for value in values}
    for (axes,), own in panels:
        for label, style in styles.items():
            if cells := [cell for cell in own if cell.label == label]:
                scores = [mean(own[cell], y) for cell in cells]
                axes.plot([places[getattr(c, x)] for c in cells], scores, label=label, **style)
        axes.set_xticks(list(places.values()), [f"{v:.3g}".replace("inf", "∞") for v in values])
        axes.set(xlabel=_LABELS[x], ylabel=_LABELS[y])
        if y == "seconds":
            _logarithmic(axes, "y")
    add_legend(figure, results)
    return figure


def gain(results: Results) -> Figures:
    """Each method's PSNR less that of the first, at each rate."""
    results, setting = at_usual(results, "snr_db")
    base, *others = styles = looks(results)
    if not others:
        return
    figure, panels = _panels(results, setting)
    rates, width = sorted({cell.rate for cell in results}), 0.8 / len(others)
    for (axes,), own in panels:
        scores = {(cell.label, cell.rate): mean(images, "psnr") for cell, images in own.items()}
        for k, label in enumerate(others):
            gains = [scores.get((label, r), np.nan) - scores.get((base, r), np.nan) for r in rates]
            places = np.arange(len(rates)) - 0.4 + (k + 0.5) * width
            heights = np.where(np.isfinite(gains), gains, np.nan)
            axes.bar(places, heights, width, label=label, color=styles[label]["color"])
        axes.axhline(0, color="black", linewidth=0.8)
        axes.grid(False, axis="x")
        axes.set_xticks(range(len(rates)), [f"{rate:.3g}" for rate in rates])
        axes.set(xlabel=_LABELS["rate"], ylabel=f"PSNR gain over {base} (dB)")
    add_legend(figure, results)
    yield "", figure


def bars(results: Results) -> Figures:
    """Each method's PSNR, and below it its runtime."""
    results, setting = at_usual(results, "rate", "snr_db")
    styles, groups = looks(results), by_dataset(results)
    figure = Figure(
        figsize=(1.6 + max(2.0 * len(groups), 3.5), 1.7 + 0.46 * len(styles)), layout="constrained"
    )
    figure.suptitle(setting)
    grid = figure.subplots(2, len(groups), sharex="row", sharey=True, squeeze=False)
    for column, (dataset, own) in zip(grid.T, groups.items(), strict=True):
        column[0].set_title(dataset.title)
        places = [list(styles).index(cell.label) for cell in own]
        colours = [styles[cell.label]["color"] for cell in own]
        for axes, score, form in zip(column, ("psnr", "seconds"), (".1f", ".2g"), strict=True):
            scores = [mean(images, score) for images in own.values()]
            drawn = axes.barh(places, np.nan_to_num(scores, posinf=0), 0.75, color=colours)
            axes.bar_label(drawn, [format(value, form) for value in scores], padding=2, fontsize=8)
            axes.set_xlabel(_LABELS[score])
            for place in set(range(len(styles))) - set(places):
                across = axes.get_yaxis_transform()
                axes.text(0.03, place, "not run", va="center", color="0.5", transform=across)
    times = [mean(images, "seconds") for images in results.values()]
    grid[0, 0].set_xlim(0, 1.15 * grid[0, 0].get_xlim()[1])  # room for the labels
    grid[1, 0].set_xlim(min(times) / 3, max(times) * 2 * (max(times) / min(times)) ** 0.25)
    _logarithmic(grid[1, 0], "x")
    grid[0, 0].set_yticks(range(len(styles)), list(styles))
    grid[0, 0].set_ylim(len(styles) - 0.4, -0.6)
    yield "", figure


def convergence(results: Results) -> Figures:
    """PSNR after each stage, and below it the same against the estimator's steps."""
    results, setting = at_usual(results, "rate", "snr_db")
    figure, panels = _panels(results, setting, rows=2)
    styles = looks(results)
    for (by_stage, by_step), own in panels:
        for cell, images in own.items():
            if not (count := max(len(result.stages) for result in images)):
                continue
            # An image that stopped early keeps its last estimate.
            padded = [r.stages + r.stages[-1:] * (count - len(r.stages)) for r in images]
            steps, psnr = np.mean(padded, 0).T
            by_stage.plot(range(1, count + 1), psnr, label=cell.label, **styles[cell.label])
            by_step.plot(steps.clip(1), psnr, **styles[cell.label])
        by_stage.set(xlabel="stage", ylabel=_LABELS["psnr"])
        by_stage.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        by_step.set(xlabel="steps of the estimator", ylabel=_LABELS["psnr"])
        _logarithmic(by_step, "x")
    add_legend(figure, results)
    yield "", figure


def _panels(
    results: Results, setting: str, *, rows: int = 1
) -> tuple[Figure, list[tuple[list[Axes], Results]]]:
    """Return a figure, and a column of axes with the cells of each data set."""
    groups = by_dataset(results)
    figure = Figure(
        figsize=(_PANEL[0] * len(groups) + 1.6, _PANEL[1] * rows + 0.3), layout="constrained"
    )
    figure.suptitle(setting)
    grid = figure.subplots(rows, len(groups), squeeze=False)
    for axes, dataset in zip(grid[0], groups, strict=True):
        axes.set_title(dataset.title)
    for axes in grid.flat:
        axes.grid(True)
    return figure, list(zip(grid.T.tolist(), groups.values(), strict=True))


def add_legend(figure: Figure, results: Results) -> None:
    """Name the methods of all panels, to their right."""
    handles: dict[str, Artist] = {}
    for axes in figure.axes:
        own, labels = axes.get_legend_handles_labels()
        handles |= dict(zip(labels, own, strict=True))
    labels = [label for label in looks(results) if label in handles]
    place: Any = "outside right center"  # valid, but missing from matplotlib's annotations
    figure.legend([handles[label] for label in labels], labels, loc=place)


def _logarithmic(axes: Axes, which: str) -> None:
    """Make an axis logarithmic, with plain numbers however few decades it spans."""
    axes.set(**{f"{which}scale": "log"})
    axis = getattr(axes, f"{which}axis")
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1,) if high > 30 * low else (1, 2, 5), numticks=6))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())
