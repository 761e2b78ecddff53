"""The manual's example of fine-tuning `universal` on one's own instrument, and what it gains."""

import time

import torch
from lightning import Trainer, seed_everything

from amrf_torch.data import load_images
from amrf_torch.operators import Convolution
from amrf_torch.training import RecoveryDataModule, RecoveryModule
from benchmarks.common import parser, require


def main() -> None:
    """The instrument is a blur at half resolution, a kind that the weights have not seen."""
    options = parser(__doc__)
    options.add_argument("--steps", type=int, default=200)
    arguments = options.parse_args()
    seed_everything(0, verbose=False)
    examples = load_images(require(arguments.data / "faces.npz"), split="all")
    instrument = Convolution((32, 32), torch.ones(4, 4) / 16, stride=2)
    data = RecoveryDataModule(examples, matrix=instrument, snrs=(30, 30), batch_size=4)
    module = RecoveryModule(initial_weights="universal", learning_rate=3e-4, tuning_rate=1e-3)
    trainer = Trainer(
        max_steps=arguments.steps,
        gradient_clip_val=1.0,
        limit_val_batches=0,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    before, start = trainer.test(module, data, verbose=False)[0]["test_psnr"], time.perf_counter()
    trainer.fit(module, data)
    elapsed = time.perf_counter() - start
    after = trainer.test(module, data, verbose=False)[0]["test_psnr"]
    print(f"Unseen faces: {before:.2f} dB before, {after:.2f} dB after {elapsed:.0f} s of training")


if __name__ == "__main__":
    main()
