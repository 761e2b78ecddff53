"""The numbers of a table, without its headings, labels, index, times and totals."""

import logging
import re
from itertools import pairwise

import numpy as np

from amrf_torch.data.cells import cell_at, is_word, to_numbers, value
from amrf_torch.data.headings import (
    LONG_COUNT,
    Row,
    counts,
    find_heading,
    is_fraction,
    numbers_the_columns,
)
from amrf_torch.data.references import cell_name, cell_range, choose_columns

INDEX_HEADINGS = ("index", "id", "row", "unnamed: 0")
# A unit may follow, but no digit: t1 and t2 name measurements.
AXIS_HEADING = re.compile(
    r"(t|time|timestamp|zeit|temps|tiempo|sec|seconds?|idx|index|id|row|no|nr|sample|frame|step"
    r"|pattern|freq|frequency|wavelength|position)([\W_]\D*)?",
    re.IGNORECASE,
)
TOTAL_LABEL = re.compile(
    r"(grand )?(totals?|sum|summe|gesamt|somme|mean|average|avg|median|std|stdev)\W*", re.IGNORECASE
)
WITH_UNIT = re.compile(r"\W?\d+\D+")  # "5 V" passes for a word, but may be meant as a number
SUM_TOLERANCE = 1e-4  # a spreadsheet saves a sum with the digits that it shows

_log = logging.getLogger(__name__)


def table_numbers(
    rows: list[Row],
    source: str,
    choice: str | None = None,
    *,
    decimal: str | None = None,
    length: int | None = None,
    allow_missing: bool = False,
) -> np.ndarray:
    """Return `(rows, columns)`, and log a warning of every number that is left out on a guess.

    Args:
        rows: the cells as text.
        source: the table's name, for warnings.
        choice: columns by heading or number, or a range of cells, which leaves nothing to guess.
        decimal: "." or ",", for cells that can be read either way.
        length: a size that one axis should have, which decides where the cells leave doubt.
        allow_missing: read an empty cell as NaN.
    """
    if choice and (block := cell_range(choice)):
        by_number, width = dict(rows), max((len(cells) for _, cells in rows), default=0)
        if block[0][-1] > max(by_number, default=0) or block[1][-1] >= width:
            raise ValueError(f"the range {choice} reaches beyond the table; make it smaller")
        chosen = {number: by_number.get(number, []) for number in block[0]}
        return to_numbers(chosen, block[1], decimal, allow_missing)

    heading, body = find_heading([row for row in rows if any(row[1])])
    top, end = body[0][0], body[-1][0]
    notes = []
    if heading is None and is_word(body[0][1][0]):  # a title may be a labelled row cut short
        cut = [n for n, cells in rows if n < top and any(value(c) is not None for c in cells)]
        notes += [f"row {number} for a title" for number in cut]
    if not _is_total(body[0]):
        while _is_total(body[-1]):
            notes.append(f"row {body.pop()[0]} for a total")
    if heading is None or len(heading[1]) < len(body[0][1]) - 1:
        heading = None  # a title
        if numbers_the_columns(body, length):
            heading, *body = body
            notes.append(f"row {top} ({', '.join(heading[1][:3])}, ...) for headings")
    names, used = _headed_columns(heading[1] if heading else [], body)
    if heading and len(used) == 1 and WITH_UNIT.fullmatch(cell_at(names, used[0])):
        notes.append(f"row {heading[0]} ({names[used[0]]}) for a heading")
    if choice:
        columns = choose_columns(choice, used[-1] + 1, names)
    else:
        columns = _data_columns(names, used, body, length, notes)
    kept = dict(body) | _empty_cells(rows, heading, body, len(used), source)
    numbers = to_numbers(dict(sorted(kept.items())), columns, decimal, allow_missing)
    if notes:
        whole = f"{cell_name(top, used[0])}:{cell_name(end, used[-1])}"
        _log.warning(
            "%s: took %s, and read %d x %d numbers. To choose yourself, add columns (:2-) or "
            "a range of cells (all are :%s) to the name.",
            *(source, " and ".join(notes), *numbers.shape, whole),
        )
    if _ends_in_a_sum(numbers):
        _log.warning(
            "%s: row %d is the sum of those above, and was read as data. To leave it out, add "
            ":%s:%s to the name.",
            *(source, body[-1][0], cell_name(body[0][0], min(columns))),
            cell_name(body[-2][0], max(columns)),
        )
    return numbers


def _is_total(row: Row) -> bool:
    return bool(TOTAL_LABEL.fullmatch(next(filter(None, row[1]))))


def _ends_in_a_sum(numbers: np.ndarray) -> bool:
    if len(numbers) < LONG_COUNT or not np.all(abs(numbers[-1]) > 1e-12):
        return False
    is_sum = np.allclose(numbers[:-1].sum(0), numbers[-1], rtol=SUM_TOLERANCE, atol=0)
    return is_sum and not (numbers[:-1] == numbers[-1]).all(1).any()


def _headed_columns(heading: list[str], body: list[Row]) -> tuple[list[str], range]:
    """Return each column's heading, if it has one, and the columns that are in use."""
    used = {column for _, cells in body for column, cell in enumerate(cells) if cell}
    first, last = min(used), max(used)
    if len(heading) == last > 0 and all(heading):
        labels = [cells[0] for _, cells in body]
        from_one = labels[:2] == ["1", "2"] and counts(labels)
        subset = len(labels) >= LONG_COUNT and all(map(str.isdecimal, labels)) and _rises(labels)
        if from_one or subset or all(map(is_word, labels)):
            return ["", *heading], range(last + 1)  # R writes no heading above its row names
    if not all(cell_at(heading, column) for column in range(first + 1, last + 1)):
        return [], range(first, last + 1)
    if cell_at(heading, first) and any(heading[last + 1 :]):
        last += 1  # a column with a heading and no values is missing, not a margin
    return heading, range(first, last + 1)


def _data_columns(
    names: list[str], used: range, body: list[Row], length: int | None, notes: list[str]
) -> list[int]:
    """Return the columns that hold data, and add to `notes` those left out on a guess."""
    columns = list(used)
    for column in used:
        name, leads = cell_at(names, column), column == columns[0]
        is_total = column == used[-1] and len(columns) > 2 and TOTAL_LABEL.fullmatch(name)
        if len(columns) == 1 or not (leads or name):
            continue
        cells = [cell_at(row, column) for _, row in body]
        is_index = leads and bool(names) and name.lower() in ("", *INDEX_HEADINGS)
        if _are_labels(cells):
            plain = leads and not all(WITH_UNIT.fullmatch(cell) for cell in cells)
            role = None if plain else "text"
        elif is_index and counts(cells):
            role = None
        elif is_total:
            role = "a total"
        elif (is_index and not name) or (AXIS_HEADING.fullmatch(name) and _rises(cells)):
            role = "a time or an index"
        elif leads and counts(cells) and _is_counter(body, columns[1:], length):
            role = "an index"
        else:
            continue
        columns.remove(column)
        if role:
            notes.append(f"column {column + 1}{name and f' ({name})'} for {role}")
    return columns


def _are_labels(cells: list[str]) -> bool:
    """Tell whether a column is text. A single word among numbers is a mistyped number."""
    filled = [cell for cell in cells if cell]
    if any(value(cell) is not None for cell in filled):
        return False
    return 2 * sum(map(is_word, filled)) > len(filled)


def _rises(cells: list[str]) -> bool:
    numbers = [number for number in map(value, cells) if isinstance(number, float)]
    if len(numbers) < max(len(cells), 2):
        return False
    return numbers[0] < numbers[-1] and all(a <= b for a, b in pairwise(numbers))


def _is_counter(body: list[Row], others: list[int], length: int | None) -> bool:
    """Tell whether a column that counts is an index, though no heading says so."""
    if length in (len(others), len(others) + 1):
        return length == len(others)
    fractions = any(is_fraction(cell_at(cells, others[0])) for _, cells in body)
    return len(body) >= LONG_COUNT and (fractions or length == len(body))


def _empty_cells(
    rows: list[Row], heading: Row | None, body: list[Row], width: int, source: str
) -> dict[int, list[str]]:
    """Return the rows that are one column's empty cell, and warn of rows that may be such."""
    first = heading[0] if heading else body[0][0]
    # pandas writes an empty cell in a single column as "", and a spreadsheet as a blank line.
    cells = {n: row for n, row in rows if width == 1 and row == [""] and (n > first or not heading)}
    gaps = [
        n for n, row in rows if first < n < body[-1][0] and not any(row) and (row or width == 1)
    ]
    if not cells and 0 < len(gaps) < len(body) - 1:  # a gap after every row is only spacing
        _log.warning(
            "%s: skipped row %d, which is empty. If values are missing there, fill them in.",
            *(source, gaps[0]),
        )
    return cells
