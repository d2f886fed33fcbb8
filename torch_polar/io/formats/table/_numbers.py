"""Numbers in a table's cells, with either decimal mark."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ...arrays import Refusal

_MISSING = {"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "-", "--", "–", "—", "?", "."}
_DIGITS = str.maketrans("−’\u00a0\u202f\u2009．，－０１２３４５６７８９", "-'   .,-0123456789")
_NUMBER = {
    point: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{comma}' ]\d{{3}})+)(?:[{point}]\d*)?|[{point}]\d+)"
        r"(?:[eEdD][-+]?\d+)?",
        re.ASCII,
    )
    for point, comma in (".,", ",.")
}
_ORDINARY = re.compile(r"[-+.0-9eE]*")
_PLAIN = {point: str.maketrans(f"{point}dD", ".ee", f"{comma}' ") for point, comma in (".,", ",.")}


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


def read_numbers(
    column: Sequence[str], lines: Sequence[int], separator: str, decimal: str | None
) -> np.ndarray:
    """A column of values, with NaN for the missing ones. One decimal mark must suit them all."""
    if (decimal or ("," if separator == ";" else ".")) == "." and _ORDINARY.fullmatch(
        "".join(column)
    ):
        with suppress(ValueError):
            return np.array([float(cell or "nan") for cell in column])
    readings, failures = [], []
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
            f"line {lines[row]} has the value {column[row][:40]!r}, "
            f"{other or 'which is not a finite number'}; correct it, or leave it empty if it "
            "is missing"
        )
    differing = np.flatnonzero(np.nan_to_num(readings[0]) != np.nan_to_num(readings[-1]))
    # Only where semicolons hint at a decimal comma is 1.234 in doubt. 1,234 always is.
    for row in differing[:1]:
        if "," in column[row] or separator == ";":
            raise Refusal(
                f"line {lines[row]} has the value {column[row]!r}, which may be "
                f"{readings[0][row]:g} or {readings[1][row]:g}; give --decimal . or --decimal , "
                "(decimal= in Python)"
            )
    return readings[0]
