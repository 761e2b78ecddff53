"""The plain matrices of Octave's default text format, for which there is no library."""

import re
from typing import Any

import numpy as np
import scipy.sparse

from amrf_torch.data.variables import Unread

FIELD = re.compile(r"[#%] (\w+): (.*)")
ADVICE = "in Octave, save it again with save -v7"


def is_octave_text(lines: list[str]) -> bool:
    """Tell whether the first lines announce a variable as Octave does."""
    fields = [field[1] for line in lines[:4] if (field := FIELD.match(line))]
    return fields[:2] == ["name", "type"]


def read_octave_text(lines: list[str]) -> dict[str, Any]:
    """Return the variables by name."""
    blocks: list[tuple[dict[str, str], list[str]]] = []
    for line in lines:
        if field := FIELD.match(line):
            if field[1] == "name":
                blocks.append(({}, []))
            if blocks:
                blocks[-1][0][field[1]] = field[2].strip()
        elif blocks and not line.startswith(("#", "%")):
            blocks[-1][1].append(line)
    try:
        return {fields["name"]: _variable(fields, " ".join(text)) for fields, text in blocks}
    except (ValueError, KeyError, IndexError) as error:
        raise ValueError(f"it is Octave's text format ({error}); {ADVICE}") from error


def _variable(fields: dict[str, str], text: str) -> Any:
    kind = fields["type"].split()
    if kind[-1] in ("cell", "struct"):  # their contents would pass for variables
        raise ValueError(f"{fields['name']} is a {kind[-1]}")
    if kind[-1].endswith("string"):
        return None
    if kind[-1] not in ("matrix", "scalar", "bool") or {"diagonal", "permutation"} & set(kind):
        return Unread(f"Octave's {fields['type']}; {ADVICE}")
    numbers = np.array(re.sub(r"[(,)]", " ", text).replace("NA", "nan").split(), dtype=float)

    def values(flat: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(flat).view(complex) if "complex" in kind else flat

    if "ndims" in fields:  # the sizes come first, and then the values column by column
        sizes, flat = np.split(numbers, [int(fields["ndims"])])
        return values(flat).reshape(sizes.astype(int), order="F")
    shape = int(fields.get("rows", 1)), int(fields.get("columns", 1))
    if "sparse" not in kind:
        return values(numbers).reshape(shape)
    entries = numbers.reshape(int(fields["nnz"]), 4 if "complex" in kind else 3)
    places = entries[:, :2].T.astype(int) - 1
    return scipy.sparse.csr_matrix((values(entries[:, 2:]).ravel(), tuple(places)), shape)
