"""The cells of a table, from text as people and spreadsheets write it."""

import csv
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from ...arrays import Refusal, require_memory
from .._text_file import UNDECODED, blocks_of_lines, open_text
from ._numbers import is_missing, is_number

# In the order of preference: a comma may be a decimal one, and a space part of a label.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLED_LINES = 1000
_BYTES_PER_CELL = 150
_SHAPE = "a long table has two or more columns of labels and then a column of values"


class Cells(NamedTuple):
    """The names of the columns, the columns, and the line of each row."""

    names: list[str]
    columns: list[Sequence[str]]
    lines: Sequence[int]
    separator: str

    def title(self, column: int) -> str:
        return f"the column {self.names[column][:40] or column + 1}"


class _Row(NamedTuple):
    line: int
    cells: tuple[str, ...]  # without the empty ones at its end
    written: int  # how many there are with those


def read_cells(path: Path, encoding: str | None) -> Cells:
    lines = _decode(path, encoding)
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" \r"), re.IGNORECASE)
    if declared:  # Excel's own way to say it
        lines[0] = ""
    separator = declared[1] if declared else _separator(lines)
    rows = list(_rows(lines, separator))
    del lines
    widths = _widths(rows[:_SAMPLED_LINES]) or _widths(rows)
    if not widths:
        raise Refusal(
            f"no row has two labels and ends in a number; {_SHAPE}, with no notes after it"
        )
    names, body, numbers = _split(rows, widths.most_common(1)[0][0])
    columns = ([cells[column] for cells in body] for column in range(len(names)))
    # A spreadsheet may leave a margin, or a column between two others.
    kept = [
        (name, column) for name, column in zip(names, columns, strict=True) if name or any(column)
    ]
    return Cells([x[0] for x in kept], [x[1] for x in kept], numbers, separator)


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


def _rows(lines: Iterable[str], separator: str) -> Iterator[_Row]:
    """The rows that are not empty."""
    if separator == " ":
        lines = (line.replace("\t", " ") for line in lines)
    reader = csv.reader((x + "\n" for x in lines), delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for row in reader:
            cells = list(map(str.strip if "".join(row).isascii() else _tidy, row))
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield _Row(start, tuple(cells), len(row))
            start = reader.line_num + 1
    except csv.Error:
        raise Refusal(f"line {start} has a quote that is never closed, or is too long") from None


def _tidy(cell: str) -> str:
    """Labels that look the same are the same."""
    return unicodedata.normalize("NFC", cell).replace("\u200b", "").replace("\u00a0", " ").strip()


def _widths(rows: Iterable[_Row]) -> Counter[int]:
    """The lengths of the rows that could be data."""
    return Counter(len(x.cells) for x in rows if len(x.cells) > 2 and is_number(x.cells[-1]))


def _separator(lines: list[str]) -> str:
    """The first that gives about as many rows of data as any."""
    filled = list(filter(str.strip, lines))
    sample = filled[:: max(1, len(filled) // _SAMPLED_LINES)]

    def score(separator: str) -> int:
        rows = chain.from_iterable(_rows([line], separator) for line in sample)
        return max(_widths(rows).values(), default=0)

    scores = {separator: score(separator) for separator in _SEPARATORS}
    return next(x for x in _SEPARATORS if 2 * scores[x] >= max(scores.values()))


def _split(rows: list[_Row], width: int) -> tuple[list[str], list[Sequence[str]], list[int]]:
    """The names of the columns, and the rows of data with their lines. No title, no comments."""
    start, names = _header(rows, width)
    width, lines = len(names), []
    body: list[Sequence[str]] = []
    for row in rows[start:]:
        cells = row.cells
        ordinary = len(cells) == width and cells[-1][-1].isdigit() and cells[0][:1] != "#"
        if not ordinary and (cells == names or _is_remark(cells)):
            continue
        if len(cells) > width or row.written < width:
            count = len(cells) if len(cells) > width else row.written
            raise Refusal(
                f"line {row.line} has {count} cell{'s' * (count > 1)} and the table has {width} "
                "columns; correct or remove that line, and quote a cell that holds the separator"
            )
        body.append(cells + ("",) * (width - len(cells)))
        lines.append(row.line)
    if not body:
        raise Refusal(f"it has a header and no rows; {_SHAPE}")
    return [name.lstrip("# ") for name in names], body, lines


def _header(rows: list[_Row], width: int) -> tuple[int, tuple[str, ...]]:
    """Where the data begin, and the names above them, which are empty if there is no header."""
    ends = (x.cells[-1] if len(x.cells) == width and not _is_remark(x.cells) else "" for x in rows)
    start = next((i for i, end in enumerate(ends) if is_number(end)), len(rows))
    numbers = [
        row.cells for row in rows[start : start + 10 * _SAMPLED_LINES] if is_number(row.cells[-1])
    ]
    known = {item for cells in numbers for item in enumerate(cells[:-1]) if item[1]}
    # The first rows may have values that are missing or wrong. Their labels give them away.
    while start and (above := rows[start - 1]).written >= width and not _is_remark(above.cells):
        if known.isdisjoint(enumerate(above.cells)) and not is_missing(above.cells[-1]):
            break
        start -= 1
    wide = [row for row in rows[:start] if len(row.cells) >= width and not _is_rule(row.cells)]
    wide = [row for row in wide if not _is_remark(row.cells)] or wide[-1:]
    if len(wide) > 1 and len(wide[-1].cells) == len(wide[-2].cells):
        raise Refusal(
            f"line {wide[-2].line} and line {wide[-1].line} could each be the header, as "
            f"{wide[-1].cells[-1][:40]!r} is not a number; remove one, or correct that value"
        )
    if wide:
        names = wide[-1].cells
        return rows.index(wide[-1]) + 1, names[1:] if names[0] == "#" and len(
            names
        ) > width else names
    if start and len((above := rows[start - 1]).cells) == width - 1 and not _is_remark(above.cells):
        if above.written >= width:  # the values have no name, as pandas may leave them
            return start, (*above.cells, "")
        if len({cells[0] for cells in numbers}) == len(numbers):  # R gives row names no heading
            return start, ("", *above.cells)
        raise Refusal(
            f"line {above.line} has {width - 1} cells and line {rows[start].line} has {width}; if "
            "the numbers have decimal commas, separate the cells with semicolons"
        )
    return start, ("",) * width


def _is_rule(cells: Sequence[str]) -> bool:
    return all(len(cell) > 2 and not cell.strip("-=+: ") for cell in cells if cell)


def _is_remark(cells: Sequence[str]) -> bool:
    """A comment or a ruled line. A label may begin with # too, as #1 does, but not with "# "."""
    if cells[0][:1] == "#":
        return cells[0][1:2] in ("", " ", "#") or len(cells) == 1
    return _is_rule(cells)
