"""What the figures share: their look, and the choice of the cells to show."""

import itertools
from typing import Any

import matplotlib as mpl

from amrf_torch.evaluation.datasets import Dataset
from amrf_torch.evaluation.folder import Results

DPI = 150
STYLE: Any = {
    "figure.dpi": DPI,
    "savefig.dpi": "figure",
    "font.size": 9,
    "axes.titlesize": 10,
    "figure.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "0.9",
    "legend.frameon": False,
    "lines.markersize": 4,
    "text.parse_math": False,  # labels hold file names
}
# Where a figure has no axis for the rate or the SNR, it shows the one nearest the paper's.
USUAL = {"rate": 0.3, "snr_db": 30.0}
# These look the same in every figure. Any other method takes a look that is still free.
_REGULARS = (
    *("ep", "paper", "fixed", "mnist", "natural", "map-omp", "gibbs", "oracle", "omp", "sbl"),
    *("mnist-damping", "adaptive-map-omp", "lamp", "adaptive-gibbs"),
    *("rlphcs", "struct-omp", "gcosamp", "mbcs-lbp", "pairwise-mrf"),
)
_MARKERS = "osD^vP<>X*h"
# Strong colours first, then their pale partners.
_COLOURS = [mpl.colormaps["tab20"](k) for k in (*range(0, 20, 2), *range(1, 20, 2))]


def at_usual(results: Results, *settings: str) -> tuple[Results, str]:
    """Keep each data set's cells at the usual "rate" or "snr_db" or both, and describe them."""
    words = []
    for name in settings:
        kept = {}
        for dataset, own in by_dataset(results).items():
            values = sorted({getattr(cell, name) for cell in own})
            kept[dataset] = min(values, key=lambda value: abs(value - USUAL[name]))
        results = {c: own for c, own in results.items() if getattr(c, name) == kept[c.dataset]}
        numbers = " or ".join(f"{value:.3g}" for value in sorted(set(kept.values())))
        noise = "no noise" if numbers == "inf" else f"SNR {numbers} dB"
        words.append(f"sampling rate {numbers}" if name == "rate" else noise)
    return results, ", ".join(words)


def by_dataset(results: Results) -> dict[Dataset, Results]:
    """Group the cells by data set, in order."""
    groups: dict[Dataset, Results] = {}
    for cell, own in results.items():
        groups.setdefault(cell.dataset, {})[cell] = own
    return groups


def looks(results: Results) -> dict[str, dict[str, Any]]:
    """Give each method that ran a colour and a marker, in the order of the config."""
    labels = {cell.method: cell.label for cell in results}
    methods = [m for m in next(iter(results)).dataset.config.all_methods if m in labels]
    taken = {_REGULARS.index(method) for method in methods if method in _REGULARS}
    free = (k for k in itertools.count() if k not in taken)
    places = (_REGULARS.index(method) if method in _REGULARS else next(free) for method in methods)
    return {
        labels[method]: {
            "color": _COLOURS[k % len(_COLOURS)],
            "marker": _MARKERS[k % len(_MARKERS)],
        }
        for method, k in zip(methods, places, strict=True)
    }
