"""`amrf recover`: signals from a user's own measurements and matrix."""

import dataclasses
from pathlib import Path

import numpy as np
import torch
from jsonargparse import Namespace
from torch import Tensor

from amrf_torch import AdaptiveMRF, Recovery, UnrolledAdaptiveMRF
from amrf_torch.cli.recover.inputs import input_files, read_basis, read_problem
from amrf_torch.cli.recover.options import parse
from amrf_torch.cli.recover.report import Progress, relayed_warnings, report_choices, report_doubts
from amrf_torch.data.writers import check_output, write_error_bars, write_recovery

__all__ = ["main"]


def main(argv: list[str]) -> None:
    """Read y and A, check everything, recover, and write the result."""
    options = parse(argv)
    shape, device = tuple(options.shape), _device(options.device)
    # The files come before the model, whose memory grows with a shape that A may not fit.
    y, matrix, mask = read_problem(options, device)
    out, bars = _outputs(options, len(y))
    model = _model(options).to(device)

    with Progress(len(y)) as progress, torch.no_grad(), relayed_warnings():
        recovery = model.solve(
            y,
            matrix,
            mask=mask,
            bounds=options.bounds,
            progress=progress.finished,
            on_stage=progress.stage,
        )

    fields = _fields(recovery)
    files = write_recovery(out, fields, volume=options.volume)
    print(f"Wrote {len(y)} signal{'s' * (len(y) > 1)} of shape {shape}: {_span(files)}")
    if bars is not None:
        variance = fields["signal_variance"]
        files = write_error_bars(bars, variance, volume=options.volume)
        low, high = variance.min() ** 0.5, variance.max() ** 0.5
        print(f"Wrote standard deviations from {low:.3g} to {high:.3g}: {_span(files)}")
    report_choices(fields)
    report_doubts(fields, options, matrix.shape[-2])


def _device(name: str) -> torch.device:
    try:
        torch.zeros(1, device=name).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:  # torch raises each of these
        cause = str(error).splitlines()[0].split(". ")[0]
        raise ValueError(f"cannot use the device {name!r} ({cause}); try --device cpu") from error
    return torch.device(name)


def _outputs(options: Namespace, count: int) -> tuple[Path, Path | None]:
    """Return `--out` and `--error-bars`, once it is known that both can be written."""
    shape, inputs = tuple(options.shape), input_files(options)
    out = Path(options.out).expanduser()
    written = check_output(out, count, shape, inputs, volume=options.volume)
    if options.error_bars is None:
        return out, None
    bars = Path(options.error_bars).expanduser()
    if bars.suffix.lower() not in (".png", ".npy"):
        raise ValueError(f"--error-bars must end in .png or .npy, got {bars}")
    also = check_output(bars, count, shape, inputs, volume=options.volume)
    if {*map(Path.resolve, written)} & {*map(Path.resolve, also)}:
        raise ValueError(f"--out and --error-bars are both {bars}; choose another name for one")
    return out, bars


def _model(options: Namespace) -> AdaptiveMRF | UnrolledAdaptiveMRF:
    shape = tuple(options.shape)
    if options.weights is None:
        return AdaptiveMRF(
            shape,
            read_basis(options),
            options.method or "auto",
            complex_signal=options.complex,
            volume=options.volume,
        )
    return UnrolledAdaptiveMRF.from_pretrained(
        options.weights, shape, complex_signal=options.complex
    )


def _fields(recovery: Recovery) -> dict[str, np.ndarray]:
    values = {field.name: getattr(recovery, field.name) for field in dataclasses.fields(recovery)}
    del values["names"]
    arrays = {name: v.numpy(force=True) for name, v in values.items() if isinstance(v, Tensor)}
    return arrays | {"basis": recovery.basis, "estimator": recovery.estimator}


def _span(files: list[Path]) -> str:
    return f"{files[0]} to {files[-1]}" if len(files) > 1 else str(files[0])
