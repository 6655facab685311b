"""What a column's cells mean: numbers, vectors, flags, names or an order."""

import contextlib
import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from coptd_gym._core.checks import Array
from coptd_gym._core.observations import Labels
from coptd_gym.logs.readers.sheet import SAMPLE_ROWS, Sheet

_MISSING = ["", "na", "n/a", "#n/a", "nan", "null", "<na>", "nat", "?", "-", "–", "—", "."]
_TRUE = ["true", "t", "yes", "y", "wahr", "vrai", "verdadero"]
_FALSE = ["false", "f", "no", "n", "falsch", "faux", "falso"]
_GROUPED = r"^[-+]?[1-9]\d{0,2}(SEPARATOR\d{3})+"
_FEW_LABELS = 20
_DATES = ("%d{0}%m{0}{1}{2}", "%m{0}%d{0}{1}{2}")
_TIMES = ("", " %H:%M", " %H:%M:%S%.f", " %I:%M %p", " %I:%M:%S %p")


def _text(column: pl.Series) -> pl.Series:
    """Trimmed, and null where empty."""
    text = column.cast(pl.String).str.strip_chars().str.strip_chars('"').str.strip_chars()
    if text.str.len_bytes().sum() != text.str.len_chars().sum():
        text = text.str.normalize("NFC")  # as typed, where some systems store accents apart
    return text.set(text == "", None)


def _blanked(text: pl.Series, more: tuple[str, ...] = ()) -> pl.Series:
    return text.set(text.str.to_lowercase().is_in([*_MISSING, *more]).fill_null(False), None)


def is_text(column: pl.Series) -> bool:
    return bool(column.dtype in (pl.String, pl.Categorical, pl.Enum))


def _once_per_spelling(read: Callable[[Sheet, str], Array], sheet: Sheet, name: str) -> Array:
    cells, places = sheet.distinct(name)
    return read(cells, name).take(places, axis=0)


def _parsed(sheet: Sheet, name: str, text: pl.Series) -> pl.Series:
    """Null where a cell is no number."""
    plain = text.cast(pl.Float64, strict=False)
    if not sheet.decimal_comma and plain.null_count() == text.null_count():
        return plain
    text = text.str.replace_all("−", "-").str.replace_all(r"(\d)[\s'’](\d{3})", "${1}${2}")
    grouped = _GROUPED.replace("SEPARATOR", ",")
    if (
        sheet.decimal_comma
        or (text.str.contains(r"^[-+]?[\d.]*,\d+$") & ~text.str.contains(grouped + "$")).any()
    ):
        has_dots = text.str.contains(_GROUPED.replace("SEPARATOR", r"\.") + r"(,\d*)?$")
        if not (text.str.contains(".", literal=True) & ~has_dots).any():
            text = text.str.replace_all(".", "", literal=True)
        text = text.str.replace(",", ".", literal=True)
    elif (has_commas := text.str.contains(grouped + r"(\.\d*)?$").fill_null(False)).any():
        if not text.str.contains(r"\.\d|,\d{3},").any():
            row = has_commas.arg_max()
            raise sheet.fault(
                name,
                row,
                f"in {text[row or 0]!r} the comma may mark decimals or thousands. Write the "
                "numbers with a decimal point and no thousands separator.",
            )
        text = text.zip_with(~has_commas, text.str.replace_all(",", ""))
    number = text.str.strip_suffix("%").str.strip_chars().cast(pl.Float64, strict=False)
    return number.zip_with(~text.str.ends_with("%").fill_null(False), number / 100)


def _truths(text: pl.Series) -> pl.Series:
    meanings = {**dict.fromkeys(_TRUE, 1.0), **dict.fromkeys(_FALSE, 0.0)}
    return text.str.to_lowercase().replace_strict(meanings, default=None, return_dtype=pl.Float64)


def numbers(sheet: Sheet, name: str) -> Array:
    """A number or a vector for each row. NaN marks one that is missing."""
    column = sheet.frame[name]
    if is_text(column):
        return _once_per_spelling(_written_numbers, sheet, name)
    if isinstance(column.dtype, pl.List):
        return _stacked(sheet, name, column)
    if not (column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null, pl.Array)):
        raise ValueError(
            f"Column {name!r} holds {column.dtype}, not numbers. Convert it, or leave it out."
        )
    if column.dtype == pl.Decimal or (column.null_count() and column.dtype != pl.Array):
        column = column.cast(pl.Float64)
    return column.to_numpy()


def _written_numbers(sheet: Sheet, name: str) -> Array:
    text = _blanked(_text(sheet.frame[name]), ("none",))
    if _holds_vectors(text):
        return _vectors(sheet, name, text)
    column = _parsed(sheet, name, text)
    if column.null_count() > text.null_count():
        column = column.fill_null(_truths(text))
    if (odd := column.is_null() & text.is_not_null()).any():
        raise sheet.fault(name, odd.arg_max(), f"{text[odd.arg_max() or 0]!r:.60} is not a number.")
    values = column.to_numpy()
    return values.astype(np.int64) if _is_whole(values) else values


def _is_whole(values: Array) -> bool:
    return bool(np.all(np.abs(values) < 2**53) and not (values % 1).any())


def _holds_vectors(text: pl.Series) -> bool:
    return bool(
        text.drop_nulls()
        .head(1)
        .str.contains(r"^(array|tensor)?[\[(]+\s*(np\.\w+\()?[-+−.\dTF]")
        .any()
    )


def _vectors(sheet: Sheet, name: str, text: pl.Series) -> Array:
    bare = text.str.replace_all(r"dtype=[\w.]+|np\.\w+|array|tensor", "").str.replace_all("−", "-")
    bare = bare.str.replace_all("True", "1").str.replace_all("False", "0")
    # A comma between digits marks decimals only where something else parts the entries.
    if sheet.decimal_comma and bare.str.contains(r"\d(,\d+)?[ ;]+-?\d|, ").any():
        bare = bare.str.replace_all(r"(\d),(\d)", "${1}.${2}")
    parts = bare.str.extract_all(r"[^\s,;\[\]()]+")
    entries = parts.list.eval(pl.element().cast(pl.Float64, strict=False))
    if (odd := entries.list.drop_nulls().list.len() < parts.list.len()).any():
        raise sheet.fault(
            name,
            odd.arg_max(),
            f"{text[odd.arg_max() or 0]!r:.60} is not a whole vector of numbers.",
        )
    values = _stacked(sheet, name, entries)
    return values.astype(np.int64) if _is_whole(values) else values


def _stacked(sheet: Sheet, name: str, column: pl.Series) -> Array:
    present = np.flatnonzero(column.is_not_null().to_numpy())
    cells, shape = column.drop_nulls(), [len(present)]
    while isinstance(cells.dtype, pl.List) and len(cells):
        lengths = cells.list.len().fill_null(0).to_numpy()
        if (odd := lengths != lengths[0]).any() or not lengths[0]:
            row = present[int(np.argmax(odd)) // int(np.prod(shape[1:]))]
            raise sheet.fault(
                name,
                row,
                f"the vector has {lengths[np.argmax(odd)]} entries, and the first has "
                f"{lengths[0]}. Give each the same, and at least one.",
            )
        cells, shape = cells.explode(), [*shape, int(lengths[0])]
    if len(cells) and not (cells.dtype.is_numeric() or cells.dtype == pl.Boolean):
        raise ValueError(f"Column {name!r} holds lists of {cells.dtype}. Give lists of numbers.")
    values = (
        (cells.cast(pl.Float64) if cells.null_count() or not len(cells) else cells)
        .to_numpy()
        .reshape(shape)
    )
    if len(present) == len(column):
        return values
    whole = np.full((len(column), *shape[1:]), np.nan)
    whole[present] = values
    return whole


def complete(sheet: Sheet, name: str, values: Array) -> Array:
    """The same values, once none is missing."""
    if values.dtype.kind == "f" and not np.isfinite(values.sum()):
        odd = ~np.isfinite(values.reshape(len(values), -1)).all(axis=1)
        if odd.any():
            raise sheet.fault(
                name,
                np.argmax(odd),
                f"the value is missing or not finite (rows like it: {odd.sum():,}). Fill it in, "
                "or drop its episode.",
            )
    return values


def one_number(sheet: Sheet, name: str) -> Array:
    values = numbers(sheet, name)
    if values.size != len(values):
        raise ValueError(f"Column {name!r} must hold one number a row, and holds {values[0].size}.")
    return complete(sheet, name, values.reshape(-1))


def flags(sheet: Sheet, name: str) -> Array:
    values = one_number(sheet, name)
    if values.dtype != bool and (odd := (values != 0) & (values != 1)).any():
        raise sheet.fault(
            name, np.argmax(odd), f"{values[np.argmax(odd)]:g} is neither true nor false."
        )
    return values.astype(bool, copy=False)


def labels_in(sheet: Sheet, names: list[str]) -> Labels | None:
    """The names that these columns share, or None if they hold numbers."""
    if not is_text(sheet.frame[names[0]]):
        return None
    if _holds_vectors(_blanked(_text(sheet.frame[names[0]].head(SAMPLE_ROWS)))):
        return None
    first, places = sheet.distinct(names[0])
    spelled = _text(first.frame[names[0]])
    others = [_text(sheet.frame[name].unique()) for name in names[1:]]
    text = pl.concat([spelled, *others]).unique().drop_nulls()
    named = _blanked(text).drop_nulls()
    if not len(named) or named.str.to_lowercase().is_in(["true", "false"]).all():
        return None
    cells = _blanked(spelled)
    numeric = _parsed(first, names[0], cells)
    if (
        numeric.null_count() == cells.null_count()
        or numeric.drop_nulls().n_unique() > _FEW_LABELS
        or numeric.is_not_null().to_numpy()[places].mean() > 0.98
    ):
        return None  # numbers, perhaps with a slip among them that reading will name
    if len(named) > max(100, sheet.frame.height / 2):
        raise ValueError(
            f"Column {names[0]!r} holds text that hardly ever repeats, such as {named[0]!r:.40}. "
            "If it is an id, leave it out; if it is packed or pickled, write it as numbers."
        )
    found = sorted(text.to_list())
    spellings: dict[str, str] = {}
    for label in found:
        if (other := spellings.setdefault(_gist(label), label)) != label and len(label) > 1:
            uses = [spelled.eq_missing(each).to_numpy()[places] for each in (label, other)]
            raise sheet.fault(
                names[0],
                np.argmax(min(uses, key=lambda rows: rows.sum() or np.inf)),  # the rarer one
                f"{label!r} and {other!r} differ only in letter case, spacing or a final mark. "
                "Spell them alike, or clearly apart.",
            )
    return Labels(found)


def _gist(label: str) -> str:
    plain = unicodedata.normalize("NFKC", label).casefold()
    return re.sub(r"[\s\u200b-\u200f\u00ad\ufeff]|[.,;]+$", "", plain)


def coded(sheet: Sheet, name: str, labels: Labels) -> Array:
    """Each cell's number among the labels, or NaN if it is empty."""
    cells, places = sheet.distinct(name)
    known = pl.Enum(list(map(str, labels.labels)))
    return _text(cells.frame[name]).cast(known).to_physical().cast(pl.Int64).to_numpy()[places]


def identities(sheet: Sheet, name: str) -> Array:
    """Numbers that are equal where the cells are, and sort as they do."""
    column = sheet.frame[name]
    if is_text(column):
        return complete(sheet, name, _once_per_spelling(_written_identities, sheet, name))
    return complete(
        sheet, name, (column if column.dtype.is_numeric() else column.rank("dense")).to_numpy()
    )


def _written_identities(sheet: Sheet, name: str) -> Array:
    text = _text(sheet.frame[name])
    whole = text.cast(pl.Int64, strict=False)
    is_plain = not whole.null_count() and whole.n_unique() == text.n_unique()
    return (whole if is_plain else text.rank("dense")).to_numpy()


def positions(sheet: Sheet, name: str) -> list[Array]:
    """Numbers that sort as the steps or dates do: one array for each way to read them."""
    column = sheet.frame[name]
    if column.dtype.is_temporal():
        return [complete(sheet, name, column.to_physical().cast(pl.Float64).to_numpy())]
    if not is_text(column):
        return [one_number(sheet, name)]
    cells, places = sheet.distinct(name)
    text = _blanked(_text(cells.frame[name]))
    complete(sheet, name, np.where(text.is_null().to_numpy(), np.nan, 0)[places])
    if not _parsed(cells, name, text).null_count():
        return [one_number(sheet, name)]
    if dates := _dates(text):
        return [each[places] for each in dates]
    if text.str.replace(r"\d+", "#").n_unique() == 1 and text.str.contains(r"\d").all():
        return [text.str.extract(r"(\d+)").cast(pl.Int64).to_numpy()[places]]  # such as "visit 10"
    shapes = text.str.replace_all(r"\d+", "#")
    row = (shapes != shapes[0]).arg_max() or 0
    raise cells.fault(
        name, row, f"cannot order {text[row]!r:.60}. Give numbers, or dates such as 2025-01-31."
    )


def _dates(text: pl.Series) -> list[Array]:
    formats: list[Any] = (
        [None]
        if re.match(r"\d{4}\D", text[0])
        else ["%d %b %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%B %d, %Y", "%d %B %Y"]
    )
    if found := re.match(r"\d{1,2}([./-])\d{1,2}\1(\d+)", text[0]):
        year = "%Y" if len(found[2]) == 4 else "%y"
        formats = [date.format(found[1], year, time) for date in _DATES for time in _TIMES]
    readings = []
    for each in formats:
        with contextlib.suppress(pl.exceptions.PolarsError):
            readings.append(
                text.str.to_datetime(each, time_zone="UTC")
                .to_physical()
                .cast(pl.Float64)
                .to_numpy()
            )
    return readings
