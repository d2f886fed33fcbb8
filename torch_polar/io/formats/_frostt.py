"""FROSTT's .tns: a line for each entry, with its indices counted from 1 and then its value."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from ..._text import shape_text
from ..arrays import MAX_ORDER, Listing, Refusal, require_memory, single, sparse
from ._text_file import blocks_of_lines, open_text

_LARGEST_INDEX = 2**53


def scan(path: Path, shape: Sequence[int] | None = None) -> Listing:
    with open_text(path) as text:
        blocks = blocks_of_lines(text)
        first: list[str] = []
        for block in blocks:  # until the header, if there is one, is whole
            first += block
            if len(list(_fields(first[:1000]))) > 2 or len(first) > 1000:
                break
        declared, count, skipped = _header(first)
        sizes = declared if shape is None else tuple(shape)
        parts = list(_parse(chain([first[skipped:]], blocks), skipped + 1, sizes))
    if not parts:
        raise Refusal("it has no entries; each line must give indices and then a value")
    indices = np.concatenate([part[:, :-1].T.astype(np.int64) - 1 for part in parts], axis=1)
    values = np.concatenate([part[:, -1] for part in parts])
    if count not in (None, len(values)):
        raise Refusal(
            f"its header counts {count:,} entries and it has {len(values):,}; copy it again"
        )
    sizes = sizes or tuple((indices.max(axis=1) + 1).tolist())
    return single(sparse(path, sizes, values.dtype, lambda: (indices, values)))


def _fields(lines: Iterable[str], start: int = 1) -> Iterator[tuple[int, list[str]]]:
    """The number and the fields of each line that has any."""
    for number, line in enumerate(lines, start):
        if fields := line.partition("#")[0].split():
            yield number, fields


def _header(lines: list[str]) -> tuple[tuple[int, ...], int | None, int]:
    """The shape, the count of entries and the last line of a header, which some tools write.

    It is the order, perhaps with the count, and then the sizes on a line of their own.
    """
    found = _fields(lines)
    (_, top), (number, sizes), (_, entry) = (next(found, (0, [""])) for _ in range(3))
    digits = all(x.isascii() and x.isdigit() and len(x) < 19 for x in (*top, *sizes))
    if digits and len(top) <= 2 and int(top[0]) == len(sizes) == len(entry) - 1:
        return tuple(map(int, sizes)), int(top[1]) if top[1:] else None, number
    return (), None, 0


def _parse(
    blocks: Iterable[list[str]], number: int, sizes: tuple[int, ...]
) -> Iterator[np.ndarray]:
    """NumPy reads a block at once. Only a block that it fails on is gone through line by line."""
    order, held = len(sizes), 0
    for lines in blocks:
        if opening := next(_fields(lines), None):
            order = order or min(max(1, len(opening[1]) - 1), MAX_ORDER)
            largest = sizes or (_LARGEST_INDEX,) * order
            rows = _rows(lines, largest)
            if rows is None:
                raise _first_fault(lines, number, largest, bool(sizes))
            held += rows.nbytes
            require_memory(2 * held, "fit a part of the entries")
            yield rows
        number += len(lines)


def _rows(lines: list[str], largest: tuple[int, ...]) -> np.ndarray | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of lines with no data
            rows = np.loadtxt(lines, ndmin=2)
    except ValueError:
        return None
    indices = rows[:, :-1]
    valid = rows.shape[1] == len(largest) + 1 and np.isfinite(rows).all()
    return (
        rows
        if valid and ((indices >= 1) & (indices <= largest) & (indices % 1 == 0)).all()
        else None
    )


def _first_fault(lines: list[str], start: int, largest: tuple[int, ...], declared: bool) -> Refusal:
    for number, fields in _fields(lines, start):
        if fault := _fault(fields, largest, declared):
            return Refusal(f"line {number} {fault}")
    return Refusal(f"lines {start} to {start + len(lines) - 1} are not all plain numbers")


def _fault(fields: list[str], largest: tuple[int, ...], declared: bool) -> str | None:
    if len(fields) != len(largest) + 1:
        return (
            f"has {len(fields)} field{'s' * (len(fields) > 1)} where {len(largest) + 1} are "
            "needed: the indices and then a value, with spaces between them"
        )
    for field, size in zip(fields, (*largest, None), strict=True):
        try:
            number = float(field if field.isascii() and "_" not in field else "")
        except ValueError:
            return f"has {field[:40]!r}, which is not a number; a comment begins with #"
        if size is None:
            return None if np.isfinite(number) else f"has the value {field}; leave that entry out"
        if not (number.is_integer() and 1 <= number <= _LARGEST_INDEX):
            return f"has the index {field[:40]}; indices are whole numbers counted from 1"
        if declared and number > size:
            return f"has the index {field[:40]}, outside the shape {shape_text(largest)}"
    return None
