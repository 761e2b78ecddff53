"""Folders of image files."""

import logging
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from PIL import Image
from torch import Tensor

from amrf_torch.data.image_files import FORMATS, highest_white, page_sizes, read_pages
from amrf_torch.data.levels import PixelRange
from amrf_torch.data.splits import split_named

RESULTS_RECORD = "study.pt"  # marks the output of an evaluation, whose figures are no data
# Files that lie beside images as a matter of course, and need no warning.
SIDECARS = ("", ".txt", ".md", ".json", ".xml", ".yaml", ".yml", ".csv", ".db", ".ini", ".py")

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Picture:
    """One page of an image file, with its height and width."""

    path: Path
    page: int
    size: tuple[int, int]


def is_image_name(path: Path) -> bool:
    """Tell whether the suffix is that of a format that we read."""
    return Image.registered_extensions().get(path.suffix.lower()) in FORMATS


def find_pictures(source: Path) -> list[Picture]:
    """Return the images in a folder and below it, or in one file, and warn of what is skipped."""
    pictures, unknown = [], []
    for path in _visible_files(source) if source.is_dir() else [source]:
        try:
            sizes = page_sizes(path)
        except ValueError:
            if is_image_name(path):
                raise
            sizes = {}
        pictures += [Picture(path, page, size) for page, size in sizes.items()]
        if not sizes and is_image_name(path):
            _log.warning("Skipped %s, which is damaged or not an image.", path)
        elif not sizes and path.suffix.lower() not in SIDECARS:
            unknown.append(path)
    if unknown:
        _log.warning("Skipped %s. Only %s images are read.", _some(unknown), ", ".join(FORMATS))
    if not pictures:
        raise ValueError(f"found no images in {source}; expected {', '.join(FORMATS)} files")
    return pictures


def pictures_by_split(source: Path, pictures: list[Picture]) -> dict[str, np.ndarray]:
    """Return those under the subfolders train, val and test if there are any, else "all"."""
    groups, deeper = defaultdict(list), set()
    for picture in pictures:
        top, *below = picture.path.relative_to(source).parent.parts or [""]
        groups[split_named(top) or "all"].append(picture)
        deeper |= set(filter(None, map(split_named, below)))
    if len(groups) > 1 and "all" in groups:
        outside = list(dict.fromkeys(picture.path for picture in groups.pop("all")))
        _log.warning("Skipped %s, outside the folders train, val and test.", _some(outside))
    elif "all" in groups and len(deeper) > 1:
        _log.warning(
            "The folders %s deep inside %s are pooled. To keep them apart, name their parent.",
            *(" and ".join(sorted(deeper)), source),
        )
    return {name: np.array(group, dtype=object) for name, group in groups.items()}


def common_size(sizes: Iterable[tuple[int, int]]) -> tuple[int, int]:
    """Return the most frequent size, and among equally frequent ones the smallest."""
    counts = Counter(sizes)
    return min(counts, key=lambda size: (-counts[size], size[0] * size[1], size))


def read_pictures(
    pictures: Iterable[Picture], among: Iterable[Picture], pixel_range: PixelRange | None
) -> Iterator[Tensor]:
    """Yield each as `(1 or 3, H, W)` in [0, 1], and warn once of doubtful scales.

    A file that fills no usual range takes its scale from the pictures that it is `among`.
    """
    shared_white = cache(lambda: highest_white({picture.path for picture in among}))
    pages, notes = defaultdict(list), list[str]()
    for picture in pictures:
        pages[picture.path].append(picture.page)
    for path, indices in pages.items():
        yield from read_pages(path, indices, pixel_range, notes, shared_white)
    if notes:
        _log.warning("%s%s", notes[0], " Other files are alike." * (len(notes) > 1))


def read_image(path: Path) -> Tensor:
    """Return an image as a viewer shows it, upright and on white: `(1 or 3, H, W)` in [0, 1]."""
    found = find_pictures(path)
    return list(read_pictures(found[:1], found, None))[0]


def _visible_files(folder: Path) -> list[Path]:
    files = []
    for parent, subfolders, names in os.walk(folder, followlinks=True):
        here = Path(parent)
        if here != folder and here.resolve() in map(Path.resolve, here.parents):
            subfolders.clear()  # a link back to a folder above
        elif here != folder and RESULTS_RECORD in names:
            _log.warning("Skipped %s, which holds the results of an evaluation.", here)
            subfolders.clear()
        else:
            if RESULTS_RECORD in names:
                _log.warning("%s holds an evaluation, whose figures are read as data.", here)
            # Hidden entries are thumbnails, notebook checkpoints and the like, often copies.
            subfolders[:] = [name for name in subfolders if not name.startswith(".")]
            files += [here / name for name in names if not name.startswith(".")]
    return sorted(filter(Path.is_file, files), key=Path.as_posix)


def _some(paths: list[Path]) -> str:
    return f"{paths[0]}{f' and {len(paths) - 1} more' * (len(paths) > 1)}"
