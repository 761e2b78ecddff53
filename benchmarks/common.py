"""The problem behind every target, and how results are timed and printed."""

import argparse
import platform
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache
from multiprocessing import get_context
from pathlib import Path
from typing import TypeVar

import torch
from torch import Tensor

from amrf_torch.data import load_images, measure
from amrf_torch.evaluation import psnr

T = TypeVar("T")

DATA = Path("datasets")


def parser(description: str | None, *, data: bool = True) -> argparse.ArgumentParser:
    """Return a parser, with the folder of the data sets as an option."""
    result = argparse.ArgumentParser(description=description)
    if data:
        result.add_argument(
            "--data", type=Path, default=DATA, help="see docs/data.md for its files"
        )
    return result


def describe_machine() -> None:
    """Print what the timings depend on."""
    print(f"{platform.machine()}, {torch.get_num_threads()} threads, torch {torch.__version__}")


@dataclass(frozen=True)
class Problem:
    """Images in [0, 1], a Bernoulli matrix, and noisy measurements, all in float32."""

    images: Tensor
    y: Tensor
    A: Tensor

    @classmethod
    def of(cls, images: Tensor, *, rate: float = 0.3, snr_db: float = 30.0) -> "Problem":
        """Measure these images."""
        return cls(images, *measure(images, rate=rate, snr_db=snr_db))

    @classmethod
    def load(
        cls,
        folder: Path,
        name: str,
        *,
        split: str = "test",
        count: int = 100,
        rate: float = 0.3,
        snr_db: float = 30.0,
    ) -> "Problem":
        """Measure the first images of a split."""
        return cls.of(stored_images(folder, name, split, count), rate=rate, snr_db=snr_db)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one image."""
        return tuple(self.images.shape[1:])

    def first(self, count: int) -> "Problem":
        """Return the same problem with fewer images."""
        return Problem(self.images[:count], self.y[:count], self.A)

    def score(self, estimate: Tensor) -> float:
        """Return the mean PSNR in dB."""
        return float(psnr(estimate.reshape(self.images.shape).float(), self.images).mean())


def stored_images(folder: Path, name: str, split: str, count: int | None = None) -> Tensor:
    """Return a split of a data file. With no folder of data, MNIST is the embedded digits."""
    if name != "mnist" or folder != DATA or folder.exists():
        return load_images(require(folder / f"{name}.npz"), split=split, count=count)
    _announce_embedded_digits()
    digits = load_images("digits", split=split, count=count)
    enough = count is None or len(digits) == count
    return digits if enough else load_images("digits", split="all", count=count)


@cache
def _announce_embedded_digits() -> None:
    print("No --data: these are the embedded digits. The targets were set on mnist.npz.")


def require(path: Path) -> Path:
    """Return the path of a data file, or stop with a message."""
    if not path.exists():
        raise SystemExit(f"{path} is missing. Pass --data DIR; docs/data.md lists its files.")
    return path


def seconds(call: Callable[[], object], repeats: int = 5) -> float:
    """Return the shortest of several runs. With one repeat, that run includes any warm-up."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_gigabytes() -> float:
    """Return the most memory that this process has held. It needs Linux."""
    status = Path("/proc/self/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) * 1024 / 1e9


def in_new_process(function: Callable[..., T], *arguments: object) -> T:
    """Call a function where earlier work has not raised the peak of memory."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def report(what: str, value: float, target: float, unit: str, *, at_most: bool = False) -> None:
    """Print a measurement beside its target."""
    met = value <= target if at_most else value >= target
    bound = f"{'at most' if at_most else 'at least'} {target:g}"
    print(f"{what:<58}{value:>10.2f} {unit:<6}{bound:<18}{'met' if met else 'MISSED'}", flush=True)
