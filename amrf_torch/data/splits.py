"""Dividing a collection of images into train, val and test."""

import logging
from collections.abc import Mapping

import numpy as np

SPLITS = ("train", "val", "test")
OTHER_NAMES = {"training": "train", "valid": "val", "validation": "val", "testing": "test"}
HELD_OUT_EVERY = 10  # val and test each take a tenth
MIN_TO_SPLIT = 20  # below this, a tenth is a single image, on which no score means anything

_log = logging.getLogger(__name__)


def split_named(name: str) -> str | None:
    """Return the split that a folder or an array stands for, by its name in either case."""
    name = OTHER_NAMES.get(name.lower(), name.lower())
    return name if name in SPLITS else None


def select(parts: Mapping[str, np.ndarray], split: str, source: str) -> np.ndarray:
    """Return one split of a source, from the splits that it has or from its one part, "all".

    A source with no val of its own gives a tenth of its train.
    """
    if split == "all":
        return np.concatenate([parts[name] for name in (*SPLITS, "all") if name in parts])
    if "all" in parts:
        return _divide(parts["all"], SPLITS, split, source)
    if split != "test" and "train" in parts and "val" not in parts:
        return _divide(parts["train"], ("train", "val"), split, source)
    if split not in parts:
        raise ValueError(f"{source} has no {split} split; choose from {', '.join(parts)}, all")
    return parts[split]


def _divide(items: np.ndarray, names: tuple[str, ...], split: str, source: str) -> np.ndarray:
    if len(items) < MIN_TO_SPLIT:
        if split == "train":
            _log.warning(
                "%s has too few images to split (%d; %d are needed), so %s are the same images, "
                "and scores of anything trained on them are too high.",
                *(source, len(items), MIN_TO_SPLIT, ", ".join(names)),
            )
        return items
    # Shuffled, because files often come sorted by class. RandomState's stream never changes.
    order = np.random.RandomState(0).permutation(len(items))
    held_out = len(items) // HELD_OUT_EVERY
    groups = np.split(order, [len(items) - k * held_out for k in range(len(names) - 1, 0, -1)])
    return items[np.sort(groups[names.index(split)])]
