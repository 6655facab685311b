"""Excel workbooks."""

import contextlib
import zipfile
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
from coptd_gym.logs.readers.sheet import Sheet

_MAX_CELLS = 10**8  # of an Excel sheet


def read_excel(path: Path) -> Sheet:
    """The first sheet that holds anything."""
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
        page, rows = next(
            ((each, found) for each in book if (found := _sheet_cells(path, each))), (None, [])
        )
        others = len(book.sheetnames) > 1
    top = header_row(path, rows[:HEADER_ROWS])
    sheet = Sheet.of(text_frame(column_names(path, rows[top]), rows[top + 1 :]), top + 2)
    sheet.notes = (
        [f"Of the sheets of {path.name}, {page.title!r} was read."] if others and page else []
    )
    return without_empty_rows(sheet)


def _sheet_cells(path: Path, page: Any) -> list[list[str]]:
    page.reset_dimensions()  # the size that a sheet claims may be wrong, or huge
    rows, count = [], 0
    for row in page.iter_rows(values_only=True):
        if (count := count + len(row) + 1) > _MAX_CELLS:
            raise ValueError(f"{path} has over {_MAX_CELLS:,} cells. Save it as CSV or Parquet.")
        rows.append(["" if cell is None else str(cell) for cell in row])
    return rows if any(map(any, rows)) else []
