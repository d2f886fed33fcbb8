"""Ranks, modes and sizes, as people type them."""

import re
import unicodedata

_BRACKETS = ("()", "[]", "{}")
_DECIMAL = r"(?:[0-9]{1,18}(?:\.[0-9]*)?|\.[0-9]+)(?:e[-+]?[0-9]{1,2})?"


def parse_rank(text: str) -> int | tuple[int, ...] | float:
    """One rank for every mode, one for each mode, or a share of the parameters."""
    numbers = _integers(text)
    if numbers and min(numbers) > 0:
        return numbers[0] if len(numbers) == 1 else numbers
    if found := re.fullmatch(rf"({_DECIMAL})\s*(%?)", _tidy(text)):
        share = float(found[1]) / (100 if found[2] else 1)
        if 0 < share < 1:
            return share
    raise ValueError(
        f"--rank {text!r} is not a rank; give positive whole numbers such as 30, 30,30,10 or "
        "30x30x10, or a share of the size such as 0.1 or 10%"
    )


def parse_modes(text: str) -> tuple[int, ...]:
    if modes := _integers(text):
        return modes
    raise ValueError(f"--modes {text!r} is not a list of modes; count from 0, as in 0,1")


def parse_size(text: str) -> int:
    """Bytes, from a number with a decimal (MB) or binary (MiB) unit."""
    if found := re.fullmatch(rf"({_DECIMAL})\s*(?:([kmgt])(i?))?b?", _tidy(text)):
        power = "kmgt".index(found[2]) + 1 if found[2] else 0
        if (size := int(float(found[1]) * (1024 if found[3] else 1000) ** power)) > 0:
            return size
    raise ValueError(f"--memory {text!r} is not a size; write it like 500MB or 2GiB")


def _tidy(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().strip("\"'").strip().lower()


def _integers(text: str) -> tuple[int, ...] | None:
    text = _tidy(text)
    if text[:1] + text[-1:] in _BRACKETS:
        text = text[1:-1]
    parts = re.split(r"\s*[,;x×*]\s*|\s+", text.strip().removesuffix(",").strip())
    if all(re.fullmatch(r"-?[0-9]{1,18}", part) for part in parts):
        return tuple(map(int, parts))
    return None
