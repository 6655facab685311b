"""Excel workbooks."""

import contextlib
import itertools
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from coptd_gym._core import checks, storage
from coptd_gym.logs.readers.delimited import (
    HEADER_ROWS,
    column_names,
    header_row,
    text_frame,
    without_empty_rows,
)
from coptd_gym.logs.readers.names import assigned
from coptd_gym.logs.readers.sheet import Sheet

_MAX_CELLS = 10**8  # of an Excel sheet


def read_excel(path: Path, given: Mapping[str, Any], wanted: str | None) -> Sheet:
    """The sheet that is wanted, or else the first with the columns of a log, or else the
    longest.
    """
    openpyxl = checks.import_extra("openpyxl", "excel")
    try:
        with zipfile.ZipFile(path) as archive:
            storage.check_unpacked_size(path, sum(each.file_size for each in archive.infolist()))
        book = openpyxl.load_workbook(path, read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError) as error:
        raise ValueError(
            f"{path} is not an Excel workbook, or is damaged. Save it as .xlsx."
        ) from error
    with contextlib.closing(book):
        if wanted is not None:
            checks.choice("sheet", wanted, book.sheetnames)
        pages = [each for each in book if wanted in (None, each.title)]
        tops = [(page, _sheet_cells(path, page, HEADER_ROWS)) for page in pages]
        logs = [page for page, rows in tops if _is_a_log(path, rows, given)]
        page = logs[0] if logs else max(tops, key=lambda each: len(each[1]))[0]
        rows = _sheet_cells(path, page, None)
    top = header_row(path, rows[:HEADER_ROWS])
    names, repeated = column_names(path, rows[top])
    sheet = Sheet.of(text_frame(names, rows[top + 1 :]), top + 2)
    sheet.repeated = repeated
    if len(pages) > 1:
        note = f"Of the sheets of {path.name}, {page.title!r} was read. For another, give sheet=."
        (sheet.warn if len(logs) > 1 else sheet.notes.append)(note)
    return without_empty_rows(sheet)


def _is_a_log(path: Path, rows: list[list[str]], given: Mapping[str, Any]) -> bool:
    try:
        assigned(column_names(path, rows[header_row(path, rows)])[0], given)
    except ValueError:
        return False
    return True


def _sheet_cells(path: Path, page: Any, most: int | None) -> list[list[str]]:
    page.reset_dimensions()  # the size that a sheet claims may be wrong, or huge
    rows, count = [], 0
    for row in itertools.islice(page.iter_rows(values_only=True), most):
        if (count := count + len(row) + 1) > _MAX_CELLS:
            raise ValueError(f"{path} has over {_MAX_CELLS:,} cells. Save it as CSV or Parquet.")
        rows.append(["" if cell is None else str(cell) for cell in row])
    return rows if any(map(any, rows)) else []
