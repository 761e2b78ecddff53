"""Set11, in noiseless 33 × 33 blocks with the matrices that come with ISTA-Net."""

import torch
from torch.utils.flop_counter import FlopCounterMode

from amrf_torch import AdaptiveMRF, UnrolledAdaptiveMRF
from amrf_torch.data import load_image_list, read_array
from amrf_torch.evaluation import psnr
from amrf_torch.operators import Blockwise
from benchmarks.common import parser, report, require

BLOCK, PERCENTS = (33, 33), (25, 10)
TARGETS = {"auto": (31, 25.6), "universal": (33.5, 28.2), "natural": (32.5, 26.6)}
MAX_PARAMETERS = {"universal": 1_000_000, "natural": 340_000}
# Half of what ISTA-Net+ needs for a block.
NATURAL_MFLOP = 730 / 2


def main() -> None:
    """Print the mean PSNR of each model at each rate, and the size of the weights."""
    options = parser(__doc__)
    options.add_argument("--models", nargs="+", choices=TARGETS, default=list(TARGETS))
    arguments = options.parse_args()
    folder = require(arguments.data / "set11")
    images = load_image_list(folder, split="all")
    for name in arguments.models:
        model = (
            AdaptiveMRF(BLOCK, name)
            if name == "auto"
            else UnrolledAdaptiveMRF.from_pretrained(name)
        )
        for percent, target in zip(PERCENTS, TARGETS[name], strict=True):
            matrix = torch.tensor(
                read_array(require(folder / f"phi_0_{percent}_1089.mat"), key="phi")
            )
            scores = []
            for image in images:
                A, sized = Blockwise(matrix.float(), BLOCK, image.shape), model.resized(image.shape)
                scores.append(psnr(sized(A(image[None]), A), image[None]))
            report(f"{name}, {percent}%", float(torch.cat(scores).mean()), target, "dB")
        if name in MAX_PARAMETERS:
            count = sum(parameter.numel() for parameter in model.parameters())
            report("  parameters", count / 1e3, MAX_PARAMETERS[name] / 1e3, "k", at_most=True)
        if name == "natural":
            with FlopCounterMode(display=False) as counter:
                sized(A(image[None]), A)
            cost = counter.get_total_flops() / A.blocks / 1e6
            report(
                "  products and convolutions for a block",
                cost,
                NATURAL_MFLOP,
                "MFLOP",
                at_most=True,
            )


if __name__ == "__main__":
    main()
