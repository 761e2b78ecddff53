"""The figures of a study, as PNG files."""

from collections.abc import Callable, Iterator
from pathlib import Path

import matplotlib as mpl
from matplotlib.figure import Figure

from amrf_torch._atomic import atomic_path
from amrf_torch.evaluation.config import Config
from amrf_torch.evaluation.figures import charts, drift, pictures
from amrf_torch.evaluation.figures.style import STYLE, by_dataset
from amrf_torch.evaluation.folder import Results

# Each yields its figures, with the words that tell their files apart.
_KINDS: dict[str, Callable[[Results], Iterator[tuple[str, Figure]]]] = {
    "recovery": pictures.recovery,
    "grid": pictures.grid,
    "stages": pictures.stages,
    "rate": charts.against_rate,
    "time": charts.time_against_rate,
    "snr": charts.against_snr,
    "gain": charts.gain,
    "bars": charts.bars,
    "convergence": charts.convergence,
    "drift": drift.drift,
}
_MOST_RECOVERIES = 3  # with more methods, one grid replaces a picture for each


def draw_figures(config: Config, results: Results, folder: Path) -> list[Path]:
    """Draw the figures that the config asks for, and return their paths."""
    kinds = [*config.figures, *(_suitable(results) if "auto" in config.figures else [])]
    paths: list[Path] = []
    with mpl.rc_context(STYLE):
        for kind in (kind for kind in _KINDS if kind in kinds):
            for detail, figure in _KINDS[kind](results):
                words = "".join(c if c.isalnum() else " " for c in f"{kind} {detail}").split()
                path = folder / f"{'-'.join(words).lower()}.png"
                paths.append(path.with_stem(f"{path.stem}-{len(paths)}") if path in paths else path)
                with atomic_path(paths[-1]) as temporary:
                    figure.savefig(temporary)
    return paths


def _suitable(results: Results) -> list[str]:
    methods = len({cell.method for cell in results})
    rates = max(len({cell.rate for cell in own}) for own in by_dataset(results).values())
    wanted = {
        "recovery": methods <= _MOST_RECOVERIES,
        "grid": methods > 1,
        "bars": methods > 1,
        "rate": rates > 1,
        "time": rates > 1,
        "snr": len({cell.snr_db for cell in results}) > 1,
    }
    if all(cell.dataset.case.change for cell in results):
        return ["drift"]
    return [kind for kind, suits in wanted.items() if suits]
