"""Ten instruments at two noise levels: our models, told nothing, beside tuned total variation."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from amrf_torch import AdaptiveMRF, UnrolledAdaptiveMRF
from amrf_torch.evaluation import psnr
from amrf_torch.models.base import Model
from benchmarks import photographs
from benchmarks.common import describe_machine, parser, report, seconds
from benchmarks.error_bars import WIDTH
from benchmarks.instrument_problems import SNRS, as_operator, instruments, measure
from benchmarks.total_variation import FIRST_POWER, total_variation, tuned_psnr

SIDE = 128
SHAPE = (SIDE, SIDE)


def without_coupling(model: UnrolledAdaptiveMRF) -> UnrolledAdaptiveMRF:
    """Make the nodes independent in every stage: no fitted coupling, and no learned one."""
    for stage in model.schedule():
        stage.coupling = False  # type: ignore[attr-defined]
    for name, values in model.named_parameters():
        if name.endswith("mrf"):
            values[4:] = 0
    return model


universal = partial(UnrolledAdaptiveMRF.from_pretrained, "universal", SHAPE)
MODELS: dict[str, Callable[[], Model]] = {
    "auto": partial(AdaptiveMRF, SHAPE, "auto"),
    "local-dct": partial(AdaptiveMRF, SHAPE, "local-dct"),
    "db4": partial(AdaptiveMRF, SHAPE, "db4"),
    "universal": universal,
    "local-dct-uncoupled": partial(AdaptiveMRF, SHAPE, "local-dct", coupling=False),
    "universal-uncoupled": lambda: without_coupling(universal()),
}
# The least gain in any row and the least mean gain, in dB, and the most time in runs of TV.
TARGETS = {
    "auto": (-0.2, 0.9, 2),
    "local-dct": (None, None, 1),
    "db4": (-1.0, None, 1),
    "universal": (0.4, 1.7, 1),
}


def measure_rows(truth: Tensor, names: list[str]) -> Tensor:
    """Print the table. Return `(rows, models, 3)`: gain in dB, relative time and coverage in %."""
    models, rows = [MODELS[name]() for name in names], []
    print("| instrument | SNR | tuned TV |", " | ".join(names), "|")
    for title, forward in instruments(SIDE).items():
        clean = forward(truth)
        peer_time = seconds(partial(total_variation, forward, clean, SIDE, 2.0**FIRST_POWER), 1)
        A = as_operator(forward, SIDE)
        for snr in SNRS:
            y, row = measure(forward, truth, snr), []
            peer = tuned_psnr(forward, y, truth)
            for model in models:
                start = time.perf_counter()
                result = model.solve(y, A)
                share = (time.perf_counter() - start) / peer_time
                inside = (result.signal - truth).square() <= WIDTH**2 * result.signal_variance
                gain = float(psnr(result.signal, truth).mean()) - peer
                row.append([gain, share, 100 * float(inside.float().mean())])
            cells = " | ".join(f"{g:+.2f}, {t:.2f}×, {c:.0f}%" for g, t, c in row)
            print(f"| {title} | {snr} | {peer:.2f} | {cells} |", flush=True)
            rows.append(row)
    return torch.tensor(rows)


def main() -> None:
    """Each cell is the gain over TV, the time in runs of TV, and the pixels in a 90% interval."""
    options = parser(__doc__, data=False)
    options.add_argument(
        "--data",
        type=Path,
        help="with bsd400.npz, in place of scikit-image's photographs",
    )
    options.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    arguments = options.parse_args()
    describe_machine()
    folder = arguments.data
    truth = photographs.bsd400(folder, SIDE) if folder else photographs.installed(SIDE)
    with torch.no_grad():
        rows = measure_rows(truth, arguments.models)
    for name, (gains, times, held) in zip(arguments.models, rows.permute(1, 2, 0), strict=True):
        print(
            f"{name}: mean gain {gains.mean():.3f} dB, {held.min():.1f} to {held.max():.1f}% held"
        )
        if not folder:
            continue
        least, mean, most = TARGETS.get(name, (None, None, None))
        if least is not None:
            report("  least gain over tuned TV", float(gains.min()), least, "dB")
        if mean is not None:
            report("  mean gain", float(gains.mean()), mean, "dB")
        if most is not None:
            report("  most time, in runs of TV", float(times.max()), most, "×", at_most=True)
        if name == "universal":
            report("  fewest pixels in a 90% interval", float(held.min()), 85, "%")
            report("  most pixels in a 90% interval", float(held.max()), 95, "%", at_most=True)


if __name__ == "__main__":
    main()
