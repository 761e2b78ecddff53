"""Saving a recovery as .npy, .npz, .mat or PNG."""

import logging
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import scipy.io
from PIL import Image

from amrf_torch._atomic import atomic_path
from amrf_torch.data.pixels import CHANNEL_COUNTS

FORMAT_VERSION = 1
SUFFIXES = (".npy", ".npz", ".mat", ".png")
# A recovered image in [0, 1] overshoots at edges. Beyond these bounds it is in other units.
LOWEST_IN_UNIT_IMAGE = -0.5
PEAKS_OF_UNIT_IMAGE = (0.05, 2.0)

_log = logging.getLogger(__name__)


def output_paths(path: Path, count: int) -> list[Path]:
    """Return the files that `count` signals go to: `path`, or a numbered PNG for each."""
    if path.suffix.lower() != ".png" or count == 1:
        return [path]
    digits = len(str(count - 1))
    return [path.with_stem(f"{path.stem}_{index:0{digits}}") for index in range(count)]


def check_output(
    path: Path, count: int, shape: tuple[int, ...], inputs: Iterable[Path], *, volume: bool = False
) -> list[Path]:
    """Raise now whatever would stop `write_recovery` later, or harm an input. Return the files."""
    if volume:
        count, shape = count * shape[0], shape[1:]
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise ValueError(f"cannot write {path}; the name must end in {', '.join(SUFFIXES)}")
    if suffix == ".png" and not (len(shape) == 2 or len(shape) == 3 and shape[0] in CHANNEL_COUNTS):
        raise ValueError(f"PNG needs a shape of H W or 3 H W, got {shape}; write .npy instead")
    inputs = [file for file in inputs if file.exists()]
    try:
        for target in output_paths(path, count):
            if target.is_dir():
                raise IsADirectoryError("it is a folder")
            if target.exists() and any(map(target.samefile, inputs)):
                raise ValueError(f"writing {target} would overwrite an input; choose another name")
        folder = next(parent for parent in path.resolve().parents if parent.exists())
        # Only trying tells: permission bits say nothing of read-only mounts.
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(
            f"cannot write {path}: {error.strerror or error}; choose another path"
        ) from error
    return output_paths(path, count)


def write_recovery(
    path: Path, fields: Mapping[str, np.ndarray], *, volume: bool = False
) -> list[Path]:
    """Write all `fields` to .npz or .mat, or only "signal" to .npy or PNG. Return the files.

    A volume has a PNG for each slice.
    """
    suffix, signal = path.suffix.lower(), fields["signal"]
    if suffix == ".png":
        pixels = _eight_bit(signal.reshape(-1, *signal.shape[-2:]) if volume else signal)
        targets = output_paths(path, len(pixels))
        for target, picture in zip(targets, pixels, strict=True):
            with atomic_path(target) as temporary:
                Image.fromarray(picture).save(temporary, format="PNG")
        return targets
    versioned = {**fields, "format_version": np.array(FORMAT_VERSION)}
    # Given a name, NumPy and SciPy would add their own suffix to an upper-case one.
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        if suffix == ".npy":
            np.save(file, signal)
        elif suffix == ".npz":
            np.savez(file, **versioned)  # type: ignore[arg-type]
        else:
            # As cells, MATLAB does not pad names to one length.
            cells = {name: a.astype(object) for name, a in fields.items() if a.dtype.kind == "U"}
            scipy.io.savemat(file, versioned | cells, oned_as="column")
    return [path]


def write_error_bars(path: Path, variance: np.ndarray, *, volume: bool = False) -> list[Path]:
    """Write standard deviations to .npy or PNG. In a PNG the peak is white. Return the files."""
    deviation = np.sqrt(variance)
    if path.suffix.lower() == ".png":
        peak = deviation.max(initial=0, where=np.isfinite(deviation))
        deviation = np.minimum(deviation / (peak or 1), 1)
    return write_recovery(path, {"signal": deviation}, volume=volume)


def _eight_bit(signal: np.ndarray) -> np.ndarray:
    """Return `(count, H, W)` or `(count, H, W, 3)` pixels, all on one scale."""
    values = np.abs(signal) if np.iscomplexobj(signal) else signal
    if values.ndim == 4:
        values = values[:, 0] if values.shape[1] == 1 else values.transpose(0, 2, 3, 1)
    low, high = float(values.min()), float(values.max())
    is_unit = (
        low >= LOWEST_IN_UNIT_IMAGE and PEAKS_OF_UNIT_IMAGE[0] <= high <= PEAKS_OF_UNIT_IMAGE[1]
    )
    if not is_unit and low < high:
        _log.warning("The signal is not in [0, 1]: PNG shows %g as black, %g as white.", low, high)
        values = (values - low) / (high - low)
    return np.rint(values.clip(0, 1) * 255).astype(np.uint8)
