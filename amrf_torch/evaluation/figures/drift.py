"""The scores as the test images move away from the training images."""

import numpy as np
import torch
from matplotlib.figure import Figure
from torch.nn.functional import pad

from amrf_torch.evaluation.changes import CHANGES
from amrf_torch.evaluation.figures.charts import Figures, add_legend
from amrf_torch.evaluation.figures.style import at_usual, by_dataset, looks
from amrf_torch.evaluation.folder import Results


def drift(results: Results) -> Figures:
    """For each change: one image at each degree, the PSNR, and its gain over the first method.

    The bars are the standard error of that gain, which is paired image by image.
    """
    results, setting = at_usual(results, "rate", "snr_db")
    series: dict[tuple[object, ...], Results] = {}
    for cell, images in results.items():
        if (case := cell.dataset.case).change is not None:
            key = cell.dataset.origin, case.sensing, case.change
            series.setdefault(key, {})[cell] = images
    if not series:
        return
    base, *_ = styles = looks(results)
    figure = Figure(figsize=(2.7 * len(series) + 1.8, 5.6), layout="constrained")
    figure.suptitle(setting)
    grid = figure.subplots(3, len(series), squeeze=False, height_ratios=(1, 4, 4))
    for (strip, absolute, relative), own in zip(grid.T, series.values(), strict=True):
        datasets = sorted(by_dataset(own), key=lambda dataset: dataset.case.degrees)
        degrees, change = [d.case.degrees[0] for d in datasets], str(datasets[0].case.change)
        tiles = torch.cat([pad(d.to_unit(d.images[0]), (1, 1), value=1) for d in datasets], -1)
        strip.imshow(tiles.movedim(0, -1) if tiles.ndim == 3 else tiles, cmap="gray")
        strip.spines[:].set_visible(False)
        strip.set(title=f"{datasets[0].label.rsplit(' ', 2)[0]}: {change}", xticks=[], yticks=[])
        scores = {(cell.label, cell.dataset): [r.psnr for r in own[cell]] for cell in own}
        for label, style in styles.items():
            mine, first = (
                [scores.get((name, d), [np.nan]) for d in datasets] for name in (label, base)
            )
            absolute.plot(degrees, list(map(np.mean, mine)), label=label, **style)
            relative.errorbar(degrees, *zip(*map(_gain, mine, first), strict=True), **style)
        for axes in (absolute, relative):
            axes.set_xticks(degrees, [f"{degree:g}" for degree in degrees])
            axes.grid(True)
        relative.set_xlabel(CHANGES[change])
    grid[1, 0].set_ylabel("PSNR (dB)")
    grid[2, 0].set_ylabel(f"gain over {base} (dB)")
    add_legend(figure, results)
    yield "", figure


def _gain(scores: list[float], others: list[float]) -> tuple[float, float]:
    """Return the mean difference over the images that both have, and its standard error."""
    gains = np.array([a - b for a, b in zip(scores, others, strict=False)])
    gains[~np.isfinite(gains)] = np.nan
    return gains.mean(), gains.std() / max(len(gains) - 1, 1) ** 0.5
