"""Tables of numbers in text, as programs, people and spreadsheets save them."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import chain
from typing import IO, NamedTuple

import numpy as np

from frim_gpu.formats.accounting import could_alter
from frim_gpu.formats.contents import Contents, Stored, Table, Vet
from frim_gpu.formats.disk import DiskArray
from frim_gpu.formats.names import Role, meaning
from frim_gpu.formats.stated_units import is_usual
from frim_gpu.support.checks import Array
from frim_gpu.support.files import encoding_of

MAX_LINE = 2**27
"""The most characters in a line."""

MAX_NAMES = 2**19
"""The most columns, or rows, that can have names."""

_SAMPLE_LINES = 1000
_SAMPLE_CHARACTERS = 2**21
_PIECE = 2**18  # The characters of a line that are split into cells at a time.
_WORDS = {"true": 1.0, "false": 0.0} | dict.fromkeys(
    ["", "na", "n/a", "#n/a", "null", "none", "--"], np.nan
)
_WINDOWS_NAN = re.compile(r"[-+]?(nan\(\w*\)|1[.,]#(ind|[qs]nan|inf)\d*|∞)")
_DIGITS = str.maketrans(",−d", ".-e", "'")
# A spreadsheet's error, such as #DIV/0!, is a cell and not a comment.
_COMMENT = re.compile(r"(^|\s)(#(?!N/A|[A-Z/0]+[!?])|%|//|```)")
_OPENING = re.compile(r'(^|[,;\t|])"([^"]|"")*+$')
_CLOSING = re.compile(r'[^"]*"\s*([,;\t|]|$)')
_NOTE_LINES = 50
_INVISIBLE = re.compile(r"[\ufeff\u200b\x1a]")
_LONE_NUMBER = re.compile(r"[-+−]?\d+(,\d+)?(e[-+]?\d+)?|nan", re.I)
_NOT_TWO_INTEGERS = re.compile(r",0\d|^[-−]0,|e|^[^,]*$", re.I)

_NUMBER, _EMPTY, _TEXT = range(3)


class _Line(NamedTuple):
    number: int
    text: str
    comment: str  # The last one on a line of its own, since the line before this.
    gaps: int  # The rows of empty cells since then.


class _Row(NamedTuple):
    line: _Line
    values: Array
    kinds: Array
    marks: set[str]  # The decimal marks in its numbers.


def parse_text(file: IO[bytes], spool: IO[bytes], vet: Vet | None, mask: bool) -> Contents:
    """Convert a table to binary in `spool`. Titles, comments and empty rows are passed over."""
    lines = _lines(file, remarks := list[str]())
    sample = list[_Line]()
    size = 0
    for line in lines:
        sample.append(line)
        size += len(line.text)
        if len(sample) == _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and len(sample) > 4):
            break
    delimiter = _delimiter([_start(line.text) for line in sample if line.text], mask)
    rows = [_parse(line, delimiter) for line in sample if line.text]
    first = _first_data_row(rows, mask)
    width = len(rows[first].values)
    opening = rows[first].line.number
    filled = np.zeros(width, bool)
    for row in rows[first:]:
        filled[: len(row.kinds)] |= row.kinds[:width] == _NUMBER
    needed = width - int(filled[::-1].argmax())
    names, units = _header(rows[:first], rows[first].line, delimiter, needed, width)

    count = 0
    marks = set[str]()
    faults = dict[int, str]()
    gaps = list[int]()
    row_names = list[str]()
    rest = chain((line for line in sample if not line.text), lines)
    for row in chain(rows[first:], (_parse(line, delimiter) for line in rest)):
        gaps += [count] * row.line.gaps if count < MAX_NAMES else []
        if not row.line.text:
            break
        number = row.line.number
        length = len(row.values)
        if length < needed or (row.kinds[width:] == _NUMBER).any():
            raise ValueError(
                f"line {number} has {length} values, but line {opening} has {width}; "
                "the file may be truncated"
            )
        if len(marks := marks | row.marks) > 1:
            raise ValueError(
                f"line {number}: both '.' and ',' occur in numbers, so the decimal mark is "
                "ambiguous; use one, with no thousands separators"
            )
        _note_text(row, delimiter, width, faults)
        if row.kinds[0] == _TEXT and len(row_names) == count < MAX_NAMES:
            row_names.append(_cells(_start(row.line.text), delimiter)[0])
        filled[:length] |= row.kinds[:width] == _NUMBER
        spool.write(row.values[:width].data)
        spool.write(np.full(max(width - length, 0), np.nan).data)
        count += 1
        if vet:
            vet((count, needed))
    if rows[first].kinds[0] == _NUMBER and np.isnan(rows[first].values[0]):
        gaps = []  # A map that spells NaN out would do so in an empty row, too.
    values = DiskArray(spool, 0, np.dtype(np.float64), (count, width))
    stored = Stored(values.shape, lambda: values.read)
    table = Table(stored, names, units, filled, faults, gaps, row_names * (len(row_names) == count))
    remarks += [row.line.text for row in rows[:first]]
    return Contents(table=table, cards=_cards(remarks, [*names[:8], *units[:8]]))


def _cards(remarks: list[str], header: list[str]) -> tuple[str, ...]:
    """Return the titles and comments that speak of a unit or a scale, apart from the header."""

    def matters(text: str) -> bool:
        words = re.findall(r"(?:\bin |[(\[=:]) *([^\W\d]+)", text)
        has_unit = any(is_usual(word) and len(word) > 1 for word in words)
        is_header = sum(cell in text for cell in set(header) if cell) >= min(2, len(header) or 1)
        return (has_unit or could_alter(text.replace("/", " "))) and not is_header

    return tuple(
        f"the line {text.strip(' ,;')[:60]!r}" for text in map(_start, remarks) if matters(text)
    )


def _lines(file: IO[bytes], remarks: list[str]) -> Iterator[_Line]:
    """Yield the lines that hold something, and then an empty one. Keep the first comments."""
    encoding = encoding_of(file.read(4))
    file.seek(0)
    comment = ""
    gaps = 0
    # Numbers are ASCII, so a legacy code page can only garble a header.
    with io.TextIOWrapper(file, encoding, errors="replace") as stream:
        for number, line in _whole_rows(iter(lambda: stream.readline(MAX_LINE), "")):
            if len(line) >= MAX_LINE:
                raise ValueError(f"line {number} is past the size limit of {MAX_LINE} characters")
            if "\0" in line:
                raise ValueError(
                    "it is not FITS, NumPy, MATLAB, HDF5, PNG, TIFF, BMP, JPEG, PGM or text"
                )
            line = _INVISIBLE.sub("", line.rstrip("\n"))
            if remark := _COMMENT.search(line):
                line, after = line[: remark.start()], line[remark.end() :]
                if number <= _SAMPLE_LINES:
                    remarks.append(after)
                comment = comment if line.strip() else after
            if line.strip(' \t\xa0,;|"'):
                yield _Line(number, line, comment, gaps)
                comment = ""
                gaps = 0
            elif line.strip(" \xa0") and gaps < MAX_NAMES:
                gaps += 1
    yield _Line(0, "", "", gaps)


def _whole_rows(lines: Iterator[str]) -> Iterator[tuple[int, str]]:
    """Number the lines, and join those that a quoted cell runs over, as a long note may."""
    held: list[tuple[int, str]] = []
    for number, line in enumerate(lines, 1):
        if held and _CLOSING.match(line.replace('""', "")):
            number = held[0][0]
            line = " ".join([text.rstrip("\n") for _, text in held] + [line])
            held.clear()
        elif held and len(held) < _NOTE_LINES and '"' not in line.replace('""', ""):
            held.append((number, line))
            continue
        yield from held  # The quote was only a slip.
        held.clear()
        if line.count('"') % 2 and _OPENING.search(line) and not _COMMENT.match(line):
            held.append((number, line))
        else:
            yield number, line
    yield from held


def _start(text: str) -> str:
    """Return enough of a line to judge it by."""
    return text if len(text) < 4096 else text[:4096].rstrip("0123456789+-−.eE").rstrip(" ")


def _delimiter(lines: list[str], integers: bool) -> str | None:
    """Return the delimiter, judged on the last lines, which are data. None is white space."""
    last = lines[-1].strip() if lines else ""
    if delimiter := next((mark for mark in ";\t|" if mark in last), None):
        return delimiter
    numeric = [line.strip() for line in lines if re.match(r"\s*[-+−]?\d", line)]
    if any("," in line for line in numeric) and all(map(_LONE_NUMBER.fullmatch, numeric)):
        if any(map(_NOT_TWO_INTEGERS.search, numeric)):
            return None
        if not integers and not any(map(_names_two_columns, lines)):
            raise ValueError(
                f"{last!r} is ambiguous: it may be two integers, or one number with a decimal "
                "comma; write the numbers with decimal points"
            )
    words = last.split()
    decimal_commas = len(words) > 1 and all(map(_LONE_NUMBER.fullmatch, words))
    return "," if "," in last and not decimal_commas else None


def _names_two_columns(line: str) -> bool:
    roles = [meaning(name).role for name in line.split(",") if name[:1].isalpha()]
    return len(roles) == 2 and Role.UNKNOWN not in roles


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return line.replace('"', "").split()
    if '"' in line:
        return [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
    return [cell.strip() for cell in line.split(delimiter)]


def _pieces(text: str, delimiter: str | None) -> Iterator[list[str]]:
    """Yield a line's cells a piece at a time, since as strings they take many times its memory."""
    between = re.compile(re.escape(delimiter) if delimiter else r"\s")
    start = 0
    while cut := between.search(text, start + _PIECE):
        if text.count('"', start, cut.start()) % 2:
            cut = between.search(text, text.find('"', cut.start()) % len(text))
        if not cut:
            break
        yield _cells(text[start : cut.start()], delimiter)
        start = cut.end()
    yield _cells(text[start:], delimiter)


def _parse(line: _Line, delimiter: str | None) -> _Row:
    marks, values, kinds = set[str](), bytearray(), bytearray()  # These grow without a copy.
    for cells in _pieces(line.text, delimiter):
        for whole, part in zip((values, kinds), _convert(cells, marks), strict=True):
            whole.extend(part.data)
    return _Row(line, np.frombuffer(values), np.frombuffer(kinds, np.uint8), marks)


def _convert(cells: list[str], marks: set[str]) -> tuple[Array, Array]:
    """Return the cells' values and kinds. Halving keeps a stray word from slowing all of them."""
    try:
        values = np.array(cells, np.float64)
        kinds = np.zeros(len(cells), np.uint8)
    except ValueError:
        if len(distinct := set(cells)) > 64:
            halves = (
                _convert(cells[: len(cells) // 2], marks),
                _convert(cells[len(cells) // 2 :], marks),
            )
            return np.concatenate([h[0] for h in halves]), np.concatenate([h[1] for h in halves])
        numbers = {cell: _number(cell) for cell in distinct}
        kind_of = {c: _TEXT if n is None else _EMPTY * (not c) for c, n in numbers.items()}
        values = np.array(list(map(numbers.get, cells)), np.float64)
        kinds = np.array(list(map(kind_of.get, cells)), np.uint8)
        cells = [cell for cell, n in numbers.items() if n is not None and np.isfinite(n)]
    joined = "".join(cells)
    marks.update(mark for mark in ".," if mark in joined)
    return values, kinds


def _number(cell: str) -> float | None:
    cell = cell.lower()
    if cell in _WORDS:
        return _WORDS[cell]
    try:
        return float(cell.translate(_DIGITS))
    except ValueError:
        return np.nan if _WINDOWS_NAN.fullmatch(cell) else None


def _note_text(row: _Row, delimiter: str | None, width: int, faults: dict[int, str]) -> None:
    """Note the first text in each column. It is a fault only if that column is used."""
    columns = np.flatnonzero(row.kinds[:width] == _TEXT)[:1000]
    if new := set(columns.tolist()) - faults.keys():
        for k, cell in enumerate(chain.from_iterable(_pieces(row.line.text, delimiter))):
            if k in new:
                faults[k] = f"line {row.line.number}, value {k + 1}: {cell[:40]!r} is not a number"


def _first_data_row(rows: list[_Row], mask: bool) -> int:
    """Skip titles and headers, but not a row of data with a slip in it."""
    for k, row in enumerate(rows):
        plain = _TEXT not in row.kinds
        rest = rows[k + 1 :]
        if plain and (row.marks or not rest):
            return k
        numbers = row.values[row.kinds == _NUMBER]
        # A header may just count the columns, as labels do and measurements do not.
        start = int(numbers[:1].tolist() == [1])
        if plain and len(numbers) > 1 and numbers[0] == start and (np.diff(numbers) == 1).all():
            boolean = all(np.isin(later.values[1:], (0, 1)).all() for later in rest)
            if not mask or (len(numbers) > 2 and not start and boolean):
                continue
        like_data = len(row.kinds) == len(rows[-1].kinds) and 2 * len(numbers) >= len(row.kinds)
        header_follows = any(_NUMBER not in later.kinds for later in rest[:3])
        if plain or (like_data and not header_follows):
            return k
    raise ValueError("it holds no row of numbers")


def _header(
    above: list[_Row], first: _Line, delimiter: str | None, needed: int, width: int
) -> tuple[list[str], list[str]]:
    """Return the columns' names and units, from the last rows or comment before the data."""

    def split(text: str) -> list[str]:
        if delimiter is None:  # A name may hold a space, or be followed by its unit.
            ways = [re.split(gap, text.strip()) for gap in (r"\s+(?![\s(\[])", r"\s\s+|\t", r"\s+")]
        else:
            ways = [_cells(text, delimiter), text.split()]
        ways += [["", *ways[0]]]  # R leaves the row names' column out.
        cells = next((way for way in ways if needed <= len(way) <= width + 1), [])
        return [cell.strip('"') for cell in [*cells, *[""] * width][:width]] if cells else []

    if width > MAX_NAMES:
        if any(len(row.kinds) >= needed for row in above):
            raise ValueError(f"its header is past the size limit of {MAX_NAMES} names")
        return [], []
    rows = [split(row.line.text) for row in above[-2:] if len(row.kinds) <= 4 * width]
    # A spreadsheet pads a title to the table's width. A header names all but the first column.
    headers = [
        row for row in rows if row and row[needed - 1] and row[1:needed].count("") <= needed / 2
    ]
    if len(rows) == 2 and rows[0] in headers and rows[1]:
        names, units = rows
        if _are_units(units) or (_count_known(names) and not _count_known(units)):
            return names, units
    if headers:
        only_units = _are_units(headers[-1]) and any(map(is_usual, headers[-1]))
        return ([], []) if only_units else (headers[-1], [])
    names = split(first.comment) if 0 < len(first.comment) < 64 * width + 64 else []
    # A comment counts as a header only if it is clearly not a sentence.
    return (names, []) if _count_known(names) > 0.7 * needed else ([], [])


def _count_known(names: list[str]) -> int:
    meanings = map(meaning, names)
    return sum(
        parsed.role != Role.UNKNOWN and bool(parsed.stem or parsed.axis) for parsed in meanings
    )


def _are_units(cells: list[str]) -> bool:
    marked = [is_usual(cell) or cell[0] in "([" for cell in cells if cell]
    return 2 * sum(marked) > len(marked)
