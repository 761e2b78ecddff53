"""Where a table's titles and headings end, and its numbers begin."""

import re
from collections import Counter

from amrf_torch.data.cells import is_word, value

# A row's number in the file, from 1, and its cells. A blank line has none.
Row = tuple[int, list[str]]

# Data seldom counts 0, 1, 2, ... for this long, as a heading or an index does.
LONG_COUNT = 5
NO_NUMBERS = "found no numbers; expected a table with , ; tab or space between cells"


def find_heading(rows: list[Row]) -> tuple[Row | None, list[Row]]:
    """Return the row of words that names the columns, and all rows below the titles.

    No row may be blank.
    """
    numeric = [cells for _, cells in rows if any(value(cell) is not None for cell in cells)]
    if not numeric:
        raise ValueError(NO_NUMBERS)
    lengths = Counter(sum(map(bool, cells)) for cells in numeric)
    usual = max(lengths, key=lambda length: (lengths[length], length))
    labelled = 2 * sum(is_word(next(filter(None, cells))) for cells in numeric) > len(numeric)
    heading, start = None, 0
    for index, (_, cells) in enumerate(rows):
        words = [is_word(cell) for cell in cells if cell]
        # A title such as "Run 3" has numbers too, but unlike a mistyped row it has its own length.
        is_title = words[0] and len(words) != usual and 2 * sum(words) >= len(words)
        if heading and _are_units(rows[index], heading, labelled):
            start = index + 1
        elif all(words):
            heading, start = rows[index], index + 1
        elif not (is_title if labelled else words[0]):
            break
        # Below a full heading, or with a label and every delimiter, it is a row that lacks a cell.
        elif is_title and not (
            heading and len(heading[1]) >= usual or labelled and len(cells) >= usual
        ):
            heading, start = None, index + 1
    if start == len(rows):
        raise ValueError(NO_NUMBERS)
    return heading, rows[start:]


def _are_units(row: Row, heading: Row, labelled: bool) -> bool:
    """Tell whether a row gives the units of the headings just above, with a dash for none."""
    number, cells = row
    filled = [cell for cell in cells if cell and (labelled or cell != "-")]
    fits = number == heading[0] + 1 and 1 < len(cells) <= sum(map(bool, heading[1]))
    return fits and bool(filled) and all(map(is_word, filled))


def numbers_the_columns(rows: list[Row], length: int | None) -> bool:
    """Tell whether the first row is a heading that counts, as pandas' 0, 1, 2 does.

    `length` is a size that the table should have, which decides where the cells leave doubt.
    """
    if len(rows) < 2:
        return False
    top, below = rows[0][1], [cells for _, cells in rows[1:]]
    corner = not top[0] or is_word(top[0])  # it stands above an index
    if not counts(names := top[corner:]):
        return False
    if names[0] == "0" and not top[0] and (below[0][0] == "0" or is_word(below[0][0])):
        return True
    if counts_on(below[0][corner:]) and len(names) >= LONG_COUNT:
        return False
    if length in (len(rows), len(below)) and length != len(names):
        return length == len(below)
    if len(names) >= LONG_COUNT or names[0] != "0":
        return len(names) >= LONG_COUNT
    if len(names) > 2:
        return any(map(is_fraction, below[0]))
    # "0" and "0,1" are data too, unless they alone are written as integers.
    return len(rows) >= LONG_COUNT and all(is_fraction(c) for row in below for c in row[corner:])


def counts(cells: list[str]) -> bool:
    """Tell whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    return cells[:1] in (["0"], ["1"]) and counts_on(cells)


def counts_on(cells: list[str]) -> bool:
    """Tell whether the cells are consecutive whole numbers."""
    if not (cells and cells[0].isdecimal()):
        return False
    return all(cell == str(number) for number, cell in enumerate(cells, int(cells[0])))


def is_fraction(cell: str) -> bool:
    """Tell whether a cell is written as a floating-point number."""
    return bool(re.search(r"\d[.,eE]|[.,]\d", cell))
