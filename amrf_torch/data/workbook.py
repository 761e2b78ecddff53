"""The sheets of an Excel workbook, as tables."""

import warnings
from pathlib import Path
from typing import Any

from amrf_torch.data.cells import PLAIN, value
from amrf_torch.data.headings import Row


def read_sheet(path: Path, key: str | None) -> tuple[list[Row], str | None]:
    """Return the sheet that `key` begins with or the only one, and the rest of `key`."""
    sheets = _read_sheets(path)
    name, _, rest = (key or "").partition(":")
    if name in sheets:
        return sheets[name], rest or None
    numeric = [
        name
        for name, rows in sheets.items()
        if any(value(cell) is not None for _, cells in rows for cell in cells)
    ]
    if len(numeric) > 1:
        raise ValueError(
            f"it has the sheets {', '.join(numeric)}; choose one, as in {path.name}:{numeric[0]}"
        )
    return sheets[numeric[0]] if numeric else [], key


def _read_sheets(path: Path) -> dict[str, list[Row]]:
    try:
        import openpyxl
    except ImportError as error:
        raise ValueError(
            "workbooks need openpyxl; run pip install 'amrf-torch[excel]', or save the sheet as CSV"
        ) from error
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they are about styles and extensions, not values
        try:
            # A formula gives the value that was saved with it, and is never run.
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            return {sheet.title: _rows(sheet) for sheet in book.worksheets}
        except Exception as error:  # zipfile, the XML parser and openpyxl each have their own
            raise ValueError(f"it is no readable workbook ({error}); save it again") from error


def _rows(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # some programs state them wrongly, which would cut the table short
    rows: list[Row] = []
    for number, contents in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [
            "" if content is None else str(content).translate(PLAIN).strip() for content in contents
        ]
        while cells and not cells[-1]:
            cells.pop()
        rows.append((number, cells))
    # Between numbers, an empty row is an empty cell.
    numeric = [n for n, cells in rows if cells and value(cells[-1]) is not None] or [0]
    return [(n, cells or [""] * (numeric[0] < n < numeric[-1])) for n, cells in rows]
