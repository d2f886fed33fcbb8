"""Names, shapes and sizes as they are shown to people."""

import re
from collections.abc import Iterable


def plain(text: str) -> str:
    """Spell out control characters, so that text from a file cannot drive a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def shape_text(shape: Iterable[int]) -> str:
    return "x".join(map(str, shape)) or "scalar"


def size_text(size: float) -> str:
    size = min(size, 1e30)  # a header may claim more than a float holds
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} TB"


def natural_order(text: str) -> tuple[list[tuple[int, str]], str]:
    """A sort key that puts frame2 before frame10, whatever their case."""
    parts = re.split(r"([0-9]+)", text.casefold())
    # By length and then digit by digit, so that a number may be of any size.
    key = [(len(x.lstrip("0")), x.lstrip("0")) if i % 2 else (0, x) for i, x in enumerate(parts)]
    return key, text
