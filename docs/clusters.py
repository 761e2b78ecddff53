"""Redraws the README's picture: clustered signals, recovered with and without the MRF."""

from pathlib import Path

from matplotlib.figure import Figure

from amrf_torch import AdaptiveMRF
from amrf_torch.data import load_images, measure
from amrf_torch.evaluation import psnr

PICTURE = Path(__file__).parent / "images" / "clusters.png"
# The first digits of the `test` split, at the rate of the README's example.
COUNT, RATE, SNR_DB = 4, 0.2, 30


def main() -> None:
    x = load_images("digits", count=COUNT)
    y, A = measure(x, rate=RATE, snr_db=SNR_DB)
    panels = {"truth": x}
    for name, coupling in ("without the MRF", False), ("with the MRF", True):
        found = AdaptiveMRF((28, 28), coupling=coupling).solve(y, A).signal
        panels[f"{name}, PSNR {psnr(found, x).mean():.1f} dB"] = found
    figure = Figure((7.5, 2.9), layout="constrained")
    for axes, (title, digits) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        sheet = digits.reshape(2, 2, 28, 28).transpose(1, 2).reshape(56, 56)
        axes.imshow(sheet, cmap="gray", vmin=0, vmax=1)
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    figure.savefig(PICTURE, dpi=110)
    print(*panels, sep="\n")


if __name__ == "__main__":
    main()
