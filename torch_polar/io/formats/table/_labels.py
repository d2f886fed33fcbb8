"""A column of labels as a mode: which labels it has, and in what order."""

import math
import re
import unicodedata
import warnings
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...._coordinates import Axis
from ...._text import natural_order
from ...arrays import Refusal
from ._cells import Cells
from ._numbers import is_number, number

# Dates that natural order gets wrong, with spaces for their punctuation.
_DAYS = ("%d %m %Y", "%m %d %Y", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y")
_DATES = (
    *(day + time for day in _DAYS for time in ("", " %H:%M", " %H:%M:%S")),
    *("%m %Y", "%b %Y", "%B %Y", "%Y %b", "%b", "%B"),
)


class Labels(NamedTuple):
    """The distinct labels in order, and the index of each row's."""

    axis: Axis
    codes: np.ndarray
    size: int


def read_labels(path: Path, cells: Cells, column: int, decimal: str | None) -> Labels:
    texts = cells.columns[column]
    distinct = list(dict.fromkeys(texts))
    if "" in distinct:
        raise Refusal(
            f"line {cells.lines[texts.index('')]} has no label in {cells.title(column)}; fill "
            "that in, or remove the line"
        )
    if values := _numbers(distinct, decimal):
        ordered = sorted(set(values.values()))
    else:
        values = {text: text for text in distinct}
        ordered = _by_date(distinct) or sorted(distinct, key=natural_order)
        if doubt := _doubt(distinct):
            line = cells.lines[texts.index(doubt[0])]
            warnings.warn(
                f"{path}: line {line} has the label {doubt[0]!r}, {doubt[1]}", stacklevel=1
            )
    position = {value: index for index, value in enumerate(ordered)}
    codes = np.array([position[values[text]] for text in texts], np.int64)
    return Labels(Axis(cells.names[column], tuple(ordered)), codes, len(ordered))


def _numbers(texts: Sequence[str], decimal: str | None) -> dict[str, Any] | None:
    """None if they are not all numbers, or are codes such as 007."""
    if any(re.match(r"[-+]?0\d|\d{16}", text) for text in texts):
        return None
    for point in decimal or (",." if any("," in text for text in texts) else ".,"):
        found = {text: number(text, point) for text in texts}
        reals = {t: x for t, x in found.items() if isinstance(x, float) and math.isfinite(x)}
        if len(reals) == len(texts):
            whole = all(x.is_integer() and abs(x) < 2**53 for x in reals.values())
            return {text: int(x) for text, x in reals.items()} if whole else reals
    return None


def _by_date(texts: list[str]) -> list[str] | None:
    """In the order of time, or in the file's where day and month cannot be told apart."""
    orders = []
    for pattern in _DATES:
        with suppress(ValueError):
            dates = {x: datetime.strptime(re.sub(r"[-/., ]+", " ", x), pattern) for x in texts}
            orders.append(sorted(texts, key=dates.__getitem__))
    return (orders[0] if orders[0] == orders[-1] else texts) if orders else None


def _doubt(texts: list[str]) -> tuple[str, str] | None:
    """A label that looks like a slip of the hand, which would add a slice, and why it does."""
    seen: dict[str, str] = {}
    for text in texts:
        likeness = " ".join(unicodedata.normalize("NFKC", text).casefold().rstrip(".").split())
        if (other := seen.setdefault(likeness, text)) != text:
            return text, f"which is kept apart from {other!r}; spell them alike if they are one"
    words = [text for text in texts if not is_number(text)]
    if words and 2 * len(words) < len(texts):
        return words[0], "among numbers, so that column is ordered as text"
    return None
