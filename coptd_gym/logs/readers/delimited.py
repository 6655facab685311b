"""CSV and TSV files: finding the encoding, the separator and the header."""

import collections
import contextlib
import csv
import io
import itertools
import re
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import polars as pl

from coptd_gym._core.text_files import decoded, decoded_by_guess
from coptd_gym.logs.readers.sheet import Sheet

_SEPARATORS = "\t;,|"
_SAMPLE_BYTES, HEADER_ROWS = 2**20, 200
_DECIMAL_COMMA = re.compile(
    r"[-−+]?(0,\d+|\d+,(\d{1,2}|\d{4,})([eE][-+]?\d+)?|\d{1,3}(\.\d{3})+,\d+)"
)


def as_utf8(path: Path, notes: list[str]) -> bytes:
    data = path.read_bytes()
    if not data.isascii() or b"\0" in data[:2]:
        try:
            data = decoded(data).encode()
        except UnicodeDecodeError as error:
            lenient = data.decode(errors="replace")
            broken = lenient.count("\ufffd")
            if len(lenient) - len(lenient.encode("ascii", "ignore")) > 2 * broken:
                row = data.count(b"\n", 0, error.start) + 1
                raise ValueError(
                    f"{path}, row {row}: a byte is not UTF-8, as the rest is. Retype that row."
                ) from None
            text, encoding = decoded_by_guess(data)
            data = text.encode()
            notes.append(
                f"{path.name} is not UTF-8, and was read as {encoding}. If names look wrong, "
                "save it as UTF-8."
            )
    if b"\0" in data[:_SAMPLE_BYTES]:
        raise ValueError(f"{path} is not text. Give it the suffix of its format, such as .parquet.")
    if _has_odd_line_ends(data[:_SAMPLE_BYTES]):
        data = re.sub(b"\r+\n?", b"\n", data)
    return data.rstrip(b"\x1a") if data.endswith(b"\x1a") else data


def read_delimited(path: Path) -> Sheet:
    notes: list[str] = []
    with path.open("rb", buffering=0) as file:
        source = file if _is_plain(file) else io.BytesIO(as_utf8(path, notes))
        sheet = _sheet_in(path, source)
    sheet.notes = notes
    return without_empty_rows(sheet)


def _is_plain(file: BinaryIO) -> bool:
    """Whether `as_utf8` would change nothing. Polars then reads the file without a copy of it."""
    head = file.read(_SAMPLE_BYTES)
    if b"\0" in head or _has_odd_line_ends(head):
        return False
    pieces = itertools.chain([head], iter(lambda: file.read(_SAMPLE_BYTES), b""))
    return all(piece.isascii() and not piece.endswith(b"\x1a") for piece in pieces)


def _has_odd_line_ends(head: bytes) -> bool:
    return b"\r\r\n" in head or (b"\r" in head and b"\n" not in head)


def _from(source: BinaryIO, offset: int) -> BinaryIO:
    source.seek(offset)
    return source


def _sheet_in(path: Path, source: BinaryIO) -> Sheet:
    lines = _from(source, 0).read(_SAMPLE_BYTES).decode(errors="ignore").split("\n")[:HEADER_ROWS]
    separator, rows = max(
        ((each, _parsed(lines, each)) for each in _SEPARATORS), key=lambda pair: _fitness(pair[1])
    )
    top = header_row(path, [cells for _, cells in rows])
    header_line, header = rows[top]
    offset = sum(len(line.encode()) + 1 for line in lines[:header_line])
    below = [cells for _, cells in rows[top + 1 :]]
    has_commas = any(_DECIMAL_COMMA.fullmatch(cell.strip()) for cells in below for cell in cells)
    names = column_names(path, header)
    if not _from(source, offset).read(_SAMPLE_BYTES).strip():
        raise ValueError(f"{path} has a header and no rows. Give at least one step.")
    options: dict[str, Any] = {
        "separator": separator,
        "has_header": False,
        "skip_lines": header_line,
    }
    # Columns that look like numbers are read as such. Text takes longer, but never fails.
    guessed = {
        name: _kind([cells[i] for cells in below[:-1] if i < len(cells)])
        for i, name in enumerate(names)
    }
    as_text = dict.fromkeys(names, pl.String)
    for schema in (
        [as_text]
        if has_commas
        else [
            guessed,
            {name: pl.Float64 if kind == pl.Int64 else kind for name, kind in guessed.items()},
            as_text,
        ]
    ):
        try:
            frame = pl.read_csv(_from(source, 0), schema=schema, **options)
            break
        except pl.exceptions.PolarsError as error:
            if schema is as_text:
                frame = _ragged(
                    path, _from(source, offset).read(), separator, names, header_line, error
                )
    # True and false count as 1 and 0, as they do when read as text.
    sheet = Sheet.of(frame.cast({pl.Boolean: pl.Int64}), header_line + 1)
    sheet.decimal_comma = has_commas
    return sheet


def _kind(cells: list[str]) -> Any:
    filled = [cell for cell in cells if cell]
    if filled and all(re.fullmatch(r"-?(0|[1-9]\d*)", cell) for cell in filled):
        return pl.Int64
    if filled and all(cell.lower() in ("true", "false") for cell in filled):
        return pl.Boolean
    is_number = re.compile(r"-?(0|[1-9]\d*)(\.\d*)?([eE][-+]?\d+)?").fullmatch
    return pl.Float64 if filled and all(map(is_number, filled)) else pl.String


def _ragged(
    path: Path, body: bytes, separator: str, names: list[str], above: int, error: Exception
) -> pl.DataFrame:
    """Rows may lack empty cells at their end, or have more. Any other difference shifts values."""
    reader = csv.reader(
        io.StringIO(body.decode(), newline=""), delimiter=separator, skipinitialspace=True
    )
    rows = []
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells[len(names) :]):
                raise ValueError(
                    f"{path}, row {above + reader.line_num}: there are {len(cells)} cells, but the "
                    f"header has {len(names)}. Put quotes around a cell that holds {separator!r}."
                )
            rows.append(cells)
    except csv.Error:
        raise ValueError(
            f"{path}, row {above + reader.line_num}, is not valid CSV: {error}"
        ) from error
    return text_frame(names, rows)


def text_frame(names: list[str], rows: list[list[str]]) -> pl.DataFrame:
    cells = [[*(cell or None for cell in row), *[None] * len(names)][: len(names)] for row in rows]
    return pl.DataFrame(cells, dict.fromkeys(names, pl.String), orient="row")


def _parsed(lines: list[str], separator: str) -> list[tuple[int, list[str]]]:
    """Each row with the line on which it ends."""
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    rows = []
    with contextlib.suppress(csv.Error):
        for cells in reader:
            rows.append((reader.line_num, cells))
    return rows


def _fitness(rows: list[tuple[int, list[str]]]) -> float:
    """The share of rows that split into the commonest number of cells, if that is several."""
    widths = collections.Counter(len(cells) for _, cells in rows if any(cells))
    width, count = widths.most_common(1)[0] if widths else (0, 0)
    return count / widths.total() * min(width - 1, 2) if count else 0.0


def header_row(path: Path, rows: list[list[str]]) -> int:
    """The first row that is about as full as the table is wide. Titles and comments are not."""
    filled = [sum(bool(cell.strip()) for cell in cells) for cells in rows]
    usual = np.median([count for count in filled if count] or [0])
    for index, (cells, count) in enumerate(zip(rows, filled, strict=True)):
        is_comment = bool(cells) and cells[0].startswith("#") and len(cells[0].strip()) > 1
        if count >= max(2, usual - 1, 0.75 * usual) and not is_comment:
            return index
    raise ValueError(f"{path} holds no table. It needs a header and rows of several columns.")


def column_names(path: Path, header: list[str]) -> list[str]:
    names = [cell.strip() or f"column {place}" for place, cell in enumerate(header, 1)]
    if sum(_kind([name]) == pl.Float64 for name in names) or all(
        _kind([name]) != pl.String for name in names
    ):
        raise ValueError(
            f"{path} has no header: its first row is {header!r:.80}. Name the columns."
        )
    if repeated := [name for name, count in collections.Counter(names).items() if count > 1]:
        raise ValueError(f"{path} has several columns named {repeated[0]!r}. Rename all but one.")
    return names


def without_empty_rows(sheet: Sheet) -> Sheet:
    frame = sheet.frame
    if any(each.dtype != pl.String and not each.null_count() for each in frame):
        return sheet
    texts = [pl.nth(i).cast(pl.String).str.strip_chars().fill_null("") for i in range(frame.width)]
    is_empty = pl.all_horizontal(text == "" for text in texts)
    is_header = pl.all_horizontal(
        (text == name) | (text == "") for text, name in zip(texts, frame.columns, strict=True)
    )
    sheet.take(np.flatnonzero(~frame.select(is_empty | is_header).to_series().to_numpy()))
    return sheet
