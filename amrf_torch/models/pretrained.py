"""Where the weights of unrolled models are found."""

from pathlib import Path
from typing import Any

from amrf_torch._storage import PathLike, load_record

SHIPPED = ("mnist-damping", "mnist", "natural", "universal")
# Version 2 adds the method "splitting" and the local DCT. A file of version 1 is one of 2 as it is.
FORMAT, VERSION = "unrolled", 2
# A Lightning checkpoint holds the model's record under this key.
CHECKPOINT_KEY = "amrf_torch"
FOLDER = Path(__file__).parents[1] / "weights"


def read(source: PathLike) -> dict[str, Any]:
    """Return the record of shipped weights or of a file."""
    path = FOLDER / f"{source}.pt" if source in SHIPPED else Path(source)
    if not path.is_file():
        raise FileNotFoundError(
            f"No weights named {str(source)!r}. Expected {', '.join(SHIPPED)}, "
            "or the path of a checkpoint file."
        )
    record = load_record(path, FORMAT, VERSION, nested=CHECKPOINT_KEY)
    if missing := {"shape", "basis", "options", "custom_network", "weights"} - set(record):
        raise ValueError(f"{path} is damaged: it lacks {sorted(missing)}. Copy it again.")
    return record
