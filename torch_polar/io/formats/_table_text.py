"""The cells of a table, from text as people and spreadsheets write it."""

import csv
import re
import sys
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..arrays import Refusal, require_memory
from ._text_file import UNDECODED, blocks_of_lines, open_text

# In the order of preference: a comma may be a decimal one, and a space part of a label.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLED_LINES = 1000
_BYTES_PER_CELL = 100
_MISSING = {"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "-", "--", "–", "—", "?", "."}
_DIGITS = str.maketrans("−’\u00a0\u202f\u2009", "-'   ")
_NUMBER = {
    point: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{comma}' ]\d{{3}})+)(?:[{point}]\d*)?|[{point}]\d+)"
        r"(?:[eEdD][-+]?\d+)?",
        re.ASCII,
    )
    for point, comma in (".,", ",.")
}
_PLAIN = {point: str.maketrans(f"{point}dD", ".ee", f"{comma}' ") for point, comma in (".,", ",.")}
_SHAPE = "a long table has two or more columns of labels and then a column of values"


class Cells(NamedTuple):
    """The names of the columns, the columns, and the line of each row."""

    names: list[str]
    columns: list[Sequence[str]]
    lines: Sequence[int]
    separator: str


def read_cells(path: Path, encoding: str | None) -> Cells:
    lines = _decode(path, encoding)
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" \r"), re.IGNORECASE)
    if declared:  # Excel's own way to say it
        lines[0] = ""
    separator = declared[1] if declared else _separator(lines)
    rows = list(_rows(lines, separator))
    del lines
    width = Counter(len(cells) for _, cells in rows if is_number(cells[-1])).most_common(1)
    if not width or width[0][0] < 3:
        raise Refusal(f"no row has two labels and a number; {_SHAPE}")
    names, body = _split(rows, width[0][0])
    numbers, cells = zip(*body, strict=True)
    named = zip(names, zip(*cells, strict=True), strict=True)
    kept = [(name, column) for name, column in named if any(column)]  # margins, and unused ones
    return Cells([x[0] for x in kept], [x[1] for x in kept], numbers, separator)


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def number(cell: str, point: str) -> float | complex | None:
    """The value of a cell under a choice of decimal mark. The other mark may group thousands."""
    cell = cell if cell.isascii() else cell.translate(_DIGITS)
    if _NUMBER[point].fullmatch(cell):
        return float(cell.translate(_PLAIN[point]))
    if point == "." and re.fullmatch(r"\(?[-+\d.eE]*\d\.?[ij]\)?", cell, re.ASCII):
        try:
            return complex(cell.replace("i", "j"))
        except ValueError:
            return None
    return None


def read_numbers(cells: Cells, index: int, decimal: str | None) -> np.ndarray:
    """A column of values, with NaN for the missing ones. One decimal mark must suit them all."""
    column, readings, failures = cells.columns[index], [], []
    for point in decimal or ".,":
        values: list[float | complex] = []
        for cell in column:
            if (value := number(cell, point)) is None and not is_missing(cell):
                failures.append(len(values))
                break
            values.append(np.nan if value is None else value)
        else:
            readings.append(np.array(values))
    if not readings:
        row = max(failures)
        other = "with another decimal mark than the rest" if is_number(column[row]) else None
        raise Refusal(
            f"line {cells.lines[row]} has the value {column[row][:40]!r}, "
            f"{other or 'which is not a finite number'}; correct it, or leave it empty if it "
            "is missing"
        )
    differing = np.flatnonzero(np.nan_to_num(readings[0]) != np.nan_to_num(readings[-1]))
    # Only where semicolons hint at a decimal comma is 1.234 in doubt. 1,234 always is.
    for row in differing[:1]:
        if "," in column[row] or cells.separator == ";":
            raise Refusal(
                f"line {cells.lines[row]} has the value {column[row]!r}, which may be "
                f"{readings[0][row]:g} or {readings[1][row]:g}; give --decimal . or --decimal , "
                "(decimal= in Python)"
            )
    return readings[0]


def _decode(path: Path, encoding: str | None) -> list[str]:
    lines: list[str] = []
    cells = 0
    with open_text(path, encoding) as text:
        for block in blocks_of_lines(text):
            cells += len(block) + sum(map("".join(block).count, _SEPARATORS))
            require_memory(_BYTES_PER_CELL * cells, "save it as .tns, NetCDF or .npy")
            lines += block
        used = text.encoding
    broken = next((i for i, line in enumerate(lines) if UNDECODED.search(line)), None)
    if broken is None:
        return lines
    # A file in a legacy code page has nothing in it that is UTF-8 beyond ASCII.
    if encoding or used != "utf-8" or not all(UNDECODED.sub("", x).isascii() for x in lines):
        raise Refusal(
            f"line {broken + 1} is not {used}; give the file's encoding, as in --encoding cp1252 "
            "(encoding= in Python)"
        )
    lines = _decode(path, "cp1252")
    warnings.warn(
        f"{path} is not UTF-8, so line {broken + 1} was read in cp1252 as {lines[broken][:60]!r}; "
        "if that is wrong, give --encoding",
        stacklevel=1,
    )
    return lines


def _rows(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """The line and the cells of each row that has any, without empty cells at its end."""
    if separator == " ":
        lines = (line.replace("\t", " ") for line in lines)
    reader = csv.reader((x + "\n" for x in lines), delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for row in reader:
            cells = [sys.intern(x.strip() if x.isascii() else _tidy(x)) for x in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield start, cells
            start = reader.line_num + 1
    except csv.Error:
        raise Refusal(f"line {start} has a quote that is never closed, or is too long") from None


def _tidy(cell: str) -> str:
    """Labels that look the same are the same."""
    return unicodedata.normalize("NFC", cell).replace("\u200b", "").replace("\u00a0", " ").strip()


def _separator(lines: list[str]) -> str:
    """The one that gives the most rows of equal width that end in a number."""
    sample = list(islice(filter(str.strip, lines), _SAMPLED_LINES))

    def score(separator: str) -> int:
        rows = chain.from_iterable(_rows([line], separator) for line in sample)
        widths = Counter(len(x) for _, x in rows if len(x) > 2 and is_number(x[-1]))
        return max(widths.values(), default=0)

    scores = {separator: score(separator) for separator in _SEPARATORS}
    return next(x for x in _SEPARATORS if 2 * scores[x] >= max(scores.values()))


def _split(
    rows: list[tuple[int, list[str]]], width: int
) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The header and the rows of data, without the title and the comments."""

    def is_data(cells: list[str]) -> bool:
        return len(cells) == width and (is_number(cells[-1]) or is_missing(cells[-1]))

    start = next(i for i, (_, cells) in enumerate(rows) if is_data(cells) and not _is_remark(cells))
    headers = [i for i in range(start) if len(rows[i][1]) >= width]
    headers = [i for i in headers if not _is_remark(rows[i][1])] or headers[-1:]
    if len(headers) > 1:
        first, second = (rows[i] for i in headers[-2:])
        raise Refusal(
            f"line {first[0]} and line {second[0]} could each be the header, as "
            f"{second[1][-1][:40]!r} is not a number; remove one of them, or correct that value"
        )
    header = rows[headers[0]][1] if headers else []
    if headers:
        start, width = headers[0] + 1, len(header)
    while not headers and start and len(rows[start - 1][1]) == width - 1 > 1:
        start -= 1  # no header, and the first values are missing
    body = []
    for line, cells in rows[start:]:
        if cells == header or _is_remark(cells) or set("".join(cells)) <= set("-=+: "):
            continue
        if len(cells) > width or len(cells) < 2:
            raise Refusal(
                f"line {line} has {len(cells)} cell{'s' * (len(cells) > 1)} and the table has "
                f"{width} columns; remove that line, or quote a cell that holds the separator"
            )
        body.append((line, cells + [""] * (width - len(cells))))
    if not body:
        raise Refusal(f"it has a header and no rows; {_SHAPE}")
    return [name.lstrip("# ") for name in header] or [""] * width, body


def _is_remark(cells: list[str]) -> bool:
    """A label may begin with # too, as in #1, but not with a space after it."""
    return (
        cells[0] == "#"
        or cells[0].startswith(("# ", "##"))
        or (cells[0][:1] == "#" and not is_number(cells[-1]) and len(cells) < 2)
    )
