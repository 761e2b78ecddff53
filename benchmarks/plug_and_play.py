"""A published denoiser as the prior, with nothing tuned, under ten instruments at two SNRs."""

import time

import torch

from amrf_torch import AdaptiveMRF, UnrolledAdaptiveMRF
from amrf_torch.evaluation import psnr
from benchmarks import photographs
from benchmarks.common import describe_machine, parser, report, require
from benchmarks.ffdnet import FFDNet
from benchmarks.instrument_problems import SNRS, as_operator, instruments, measure

SIDE = 128
SHAPE = (SIDE, SIDE)


@torch.no_grad()
def main() -> None:
    """Each cell is the mean PSNR of four photographs."""
    folder = parser(__doc__).parse_args().data
    ffdnet = FFDNet(require(folder / "ffdnet.npz"))
    models = {
        "local-dct": AdaptiveMRF(SHAPE, "local-dct"),
        "universal": UnrolledAdaptiveMRF.from_pretrained("universal", SHAPE),
        "FFDNet": AdaptiveMRF(SHAPE, denoiser=ffdnet),
    }
    truth, rows = photographs.bsd400(folder, SIDE), []
    describe_machine()
    print("| instrument | SNR |", " | ".join(models), "|")
    for title, forward in instruments(SIDE).items():
        A = as_operator(forward, SIDE)
        for snr in SNRS:
            y, row = measure(forward, truth, snr), []
            for model in models.values():
                start = time.perf_counter()
                result = model.solve(y, A)
                seconds = (time.perf_counter() - start) / len(truth)
                reliable = float(result.reliable.float().mean())
                row.append([float(psnr(result.signal, truth).mean()), seconds, reliable])
            print(f"| {title} | {snr} |", " | ".join(f"{c[0]:.2f}" for c in row), "|", flush=True)
            rows.append(row)
    means = dict(zip(models, torch.tensor(rows).mean(0).tolist(), strict=True))
    for name, (quality, seconds, reliable) in means.items():
        print(f"{name}: {quality:.2f} dB, {seconds:.2f} s for an image, {reliable:.0%} reliable")
    report("mean gain over universal", means["FFDNet"][0] - means["universal"][0], 0.2, "dB")


if __name__ == "__main__":
    main()
