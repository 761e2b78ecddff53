"""results.csv, stages.csv and the summary table."""

import csv
import io
from collections.abc import Iterable
from statistics import fmean

from amrf_torch.evaluation.folder import VERSION, Folder, Results
from amrf_torch.evaluation.methods import is_weights
from amrf_torch.evaluation.scoring import Result
from amrf_torch.evaluation.study import Cell

_SETTING = ("data", "basis", "shape", "matrix", "rate", "snr_db", "method")
_SCORES = ("image", "psnr", "ssim", "seconds", "iterations", "converged", "device")
# These follow the version, so that the earlier columns keep their places.
_VERDICT = ("reliable", "estimator", "chosen_basis")
_HEADINGS = ("data", "basis", "shape", "matrix", "rate", "SNR", "method", "images")
_FORMULA_SIGNS = ("=", "+", "-", "@")
_MEANS = ("PSNR dB", "SSIM", "ms/image", "reliable")


def write_tables(folder: Folder, results: Results) -> None:
    """Write each table anew from the stored results."""
    rows = [_row(cell, result) for cell, own in results.items() for result in own]
    folder.write("results.csv", _csv([(*_SETTING, *_SCORES, "format_version", *_VERDICT), *rows]))
    folder.write("summary.md", summary(results) + "\n")
    if folder.study.config.history:
        stages = [
            (*_setting(cell), result.image, number, *stage, VERSION)
            for cell, own in results.items()
            for result in own
            for number, stage in enumerate(result.stages, 1)
        ]
        header = (*_SETTING, "image", "stage", "iterations", "psnr", "format_version")
        folder.write("stages.csv", _csv([header, *stages]))


def append_rows(folder: Folder, cell: Cell, results: list[Result]) -> None:
    """Keep results.csv current during a run, without writing it all again."""
    with (folder.path / "results.csv").open("a", encoding="utf-8", newline="") as file:
        file.write(_csv(_row(cell, result) for result in results))


def mean(results: list[Result], score: str) -> float:
    """Return the mean of "psnr", "ssim" or "seconds" over the images."""
    return fmean(getattr(result, score) for result in results)


def summary(results: Results) -> str:
    """Return each cell's means as a Markdown table that also reads well as text."""
    rows = [[*_HEADINGS, *_MEANS]]
    for cell, own in results.items():
        setting = [f"{v:.3g}" if isinstance(v, float) else v for v in _setting(cell)]
        psnr, ssim, seconds = (mean(own, score) for score in ("psnr", "ssim", "seconds"))
        means = f"{psnr:.2f}", f"{ssim:.3f}", f"{1e3 * seconds:.1f}"
        verdicts = [result.reliable for result in own if result.reliable is not None]
        rows.append([*setting, str(len(own)), *means, f"{fmean(verdicts):.0%}" if verdicts else ""])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    aligns = [str.ljust] * len(_SETTING) + [str.rjust] * (len(widths) - len(_SETTING))
    lines = (zip(aligns, row, widths, strict=True) for row in rows)
    return "\n".join(f"| {' | '.join(align(s, n) for align, s, n in line)} |" for line in lines)


def _setting(cell: Cell) -> tuple[str | float, ...]:
    dataset = cell.dataset
    basis = dataset.case.basis if cell.method == "auto" else dataset.basis_name
    basis = "own" if is_weights(cell.method) else basis
    matrix = cell.matrix if isinstance(cell.matrix, str) else "file"
    shape = "x".join(map(str, dataset.shape))
    return dataset.label, basis, shape, matrix, float(cell.rate), float(cell.snr_db), cell.label


def _row(cell: Cell, result: Result) -> tuple[object, ...]:
    scores, verdict = ([getattr(result, name) for name in names] for names in (_SCORES, _VERDICT))
    return (*_setting(cell), *scores, VERSION, *verdict)


def _csv(rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_inert, row) for row in rows)
    return text.getvalue()


def _inert(cell: object) -> object:
    """Mark as text what a spreadsheet would run as a formula, such as a folder named =1+1."""
    return (
        f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_SIGNS) else cell
    )
