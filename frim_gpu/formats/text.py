"""Tables of numbers in text, as programs, people and spreadsheets save them."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import IO

import numpy as np

from frim_gpu.formats.disk import DiskArray
from frim_gpu.support.checks import Array
from frim_gpu.support.files import encoding_of

MAX_LINE = 2**27
"""The most characters in a line."""

_SAMPLE_LINES, _SAMPLE_CHARACTERS = 1000, 2**21
_WORDS = {"true": 1.0, "false": 0.0} | dict.fromkeys(
    ["", "na", "n/a", "#n/a", "null", "none", "--"], np.nan
)
_LABELS = re.compile(r"((#|id|index|frames?|t|time(stamp)?|date(time)?|unnamed)([\W_].*)?)?", re.I)
# A spreadsheet's error, such as #DIV/0!, is a cell and not a comment.
_IGNORED = re.compile(r"(^|\s)(#(?!N/A|[A-Z/0]+[!?])|%|//|```).*|[\ufeff\u200b\x1a]")
_LONE_NUMBER = re.compile(r"[-+−]?\d+(,\d+)?(e[-+]?\d+)?|nan", re.I)
_NOT_TWO_INTEGERS = re.compile(r",0\d|^[-−]0,|e|^[^,]*$", re.I)

Line = tuple[int, str]


def parse_text(file: IO[bytes], spool: IO[bytes], n_slopes: int | None) -> DiskArray:
    """Convert a table to binary in `spool`. `n_slopes` is None when the table is a mask.

    Titles, a header, comments, empty rows and a column of frame numbers or times are passed
    over. An empty cell is NaN. A table of one row or one column of slopes becomes 1-D.
    """
    lines = _lines(file)
    sample: list[Line] = []
    size = 0
    for line in islice(lines, _SAMPLE_LINES):
        sample.append(line)
        size += len(line[1])
        if size > _SAMPLE_CHARACTERS and len(sample) > 4:
            break
    delimiter = _delimiter([text for _, text in sample], n_slopes is None)
    rows = [_cells(text, delimiter) for _, text in sample]
    first = _first_data_row(rows, n_slopes is None)
    header = rows[first - 1] if first else []
    kept = _data_columns(header, rows[first:], n_slopes)
    order = _column_order(header[kept], kept.stop - kept.start)

    count, width, marks = 0, len(rows[first]), set()
    for number, text in chain(sample[first:], lines):
        cells = _cells(text, delimiter)
        if len(cells) < kept.stop or _has_number(cells[kept.stop :]):
            raise ValueError(
                f"line {number} has {len(cells)} values, but line {sample[first][0]} has {width}; "
                "the file may be truncated"
            )
        joined = "".join(cells[kept])
        marks |= {mark for mark in ".," if mark in joined}
        if len(marks) > 1:
            raise ValueError(
                f"line {number}: both '.' and ',' occur in numbers, so the decimal mark is "
                "ambiguous; use one, with no thousands separators"
            )
        spool.write(_numbers(cells[kept], number)[order].tobytes())
        count += 1
    shape = (count, kept.stop - kept.start)
    flat = n_slopes is not None and 1 in shape
    return DiskArray(spool, 0, np.dtype(np.float64), (max(shape),) if flat else shape)


def _lines(file: IO[bytes]) -> Iterator[Line]:
    """Yield the numbered lines that hold something."""
    encoding = encoding_of(file.read(4))
    file.seek(0)
    # Numbers are ASCII, so a legacy code page can only garble a header.
    with io.TextIOWrapper(file, encoding, errors="replace") as stream:
        for number, line in enumerate(iter(lambda: stream.readline(MAX_LINE), ""), 1):
            if len(line) == MAX_LINE:
                raise ValueError(f"line {number} is past the size limit of {MAX_LINE} characters")
            if "\0" in line:
                raise ValueError("it is not FITS, .npy, .npz or text")
            line = _IGNORED.sub("", line.rstrip("\n"))
            if line.strip(' \t\xa0,;|"'):
                yield number, line


def _delimiter(lines: list[str], integers: bool) -> str | None:
    """Return the delimiter, judged on the last lines, which are data. None is white space."""
    last = lines[-1].strip() if lines else ""
    if found := next((mark for mark in ";\t|" if mark in last), None):
        return found
    numeric = [line.strip() for line in lines if re.match(r"\s*[-+−]?\d", line)]
    if any("," in line for line in numeric) and all(map(_LONE_NUMBER.fullmatch, numeric)):
        if any(map(_NOT_TWO_INTEGERS.search, numeric)):
            return None
        if not integers:
            raise ValueError(
                f"{last!r} is ambiguous: it may be two integers, or one number with a decimal "
                "comma; write the numbers with decimal points"
            )
    words = last.split()
    decimal_commas = len(words) > 1 and all(map(_LONE_NUMBER.fullmatch, words))
    return "," if "," in last and not decimal_commas else None


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return line.replace('"', "").split()
    if '"' in line:
        return [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
    return [cell.strip() for cell in line.split(delimiter)]


def _number(cell: str) -> float | None:
    cell = cell.lower()
    if cell in _WORDS:
        return _WORDS[cell]
    try:
        return float(cell.translate(str.maketrans(",−d", ".-e", "'")))
    except ValueError:
        return None


def _numbers(cells: list[str], line: int) -> Array:
    try:
        return np.array(cells, np.float64)
    except ValueError:
        values = [_number(cell) for cell in cells]
    if None in values:
        column = values.index(None)
        raise ValueError(f"line {line}, value {column + 1}: {cells[column][:40]!r} is not a number")
    return np.array(values, np.float64)


def _has_number(cells: list[str]) -> bool:
    return any(cell and _number(cell) is not None for cell in cells)


def _column_order(names: list[str], width: int) -> Array:
    """Follow a header that reads "y, x", or that numbers the columns, like "s1, s0, s2"."""
    if [name.lower() for name in names] == ["y", "x"] and width == 2:
        return np.array([1, 0])
    stems = {name.rstrip("0123456789") for name in names}
    if len(stems) == 1 and not stems & set(names) and len(set(names)) == width:
        stem = stems.pop()
        if stem.rstrip("_ ").isalpha():
            return np.argsort([int(name.removeprefix(stem)) for name in names])
    return np.arange(width)


def _counts(cells: list[str]) -> bool:
    """Whether the cells count up from 0 or 1, as labels do and measurements do not."""
    start = int(cells[:1] == ["1"])
    return len(cells) > 1 and all(cell == str(k) for k, cell in enumerate(cells, start))


def _first_data_row(rows: list[list[str]], mask: bool) -> int:
    """Skip titles and headers, but not a row of data with a slip in it."""
    for k, cells in enumerate(rows):
        filled = [cell for cell in cells if cell]
        numeric = sum(_number(cell) is not None for cell in filled)
        rest = rows[k + 1 :]
        if (
            rest
            and _counts(filled)
            and (not mask or (len(filled) > 2 and filled[0] == "0" and _boolean(rest)))
        ):
            continue
        if numeric == len(filled) or (len(cells) == len(rows[-1]) and 2 * numeric >= len(cells)):
            return k
    raise ValueError("it holds no row of numbers")


def _boolean(rows: list[list[str]]) -> bool:
    return all(_number(cell) in (0, 1) for cells in rows for cell in cells[1:])


def _data_columns(header: list[str], rows: list[list[str]], n_slopes: int | None) -> slice:
    """Leave out a first column of labels, and columns with no number at either side."""
    start, stop = 0, len(rows[0])

    def column(k: int) -> list[str]:
        return [cells[k] if k < len(cells) else "" for cells in rows]

    def spare() -> bool:
        return stop - start > 1 and stop - start != n_slopes

    while spare() and not _has_number(column(stop - 1)):
        stop -= 1
    while spare() and not _has_number(column(start)):
        start += 1
    named = len(header) == len(rows[0]) and _LABELS.fullmatch(header[start])
    if spare() and (named or (n_slopes is not None and len(rows) > 2 and _counts(column(start)))):
        start += 1
    return slice(start, stop)
