"""Checks of plain arguments, and the error that says which argument is at fault."""

import math
import sys
import warnings
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """A ``ValueError`` for input that a solver cannot take, with its message in parts.

    The message reads "``argument`` ``cause``; ``remedy``", as in "holdout must lie in (0, 1),
    got 5; for 10% use 0.1". A command-line tool can put the name of its own flag in front.

    Attributes:
        argument: The name of the argument at fault.
        cause: What is wrong, as the rest of a sentence that begins with that name.
        remedy: What to do instead.
        keyword: The name of an argument that the remedy says to add, such as ``"mask"``, or None.
    """

    def __init__(self, argument: str, cause: str, remedy: str, keyword: str | None = None) -> None:
        super().__init__(argument, cause, remedy, keyword)
        self.argument, self.cause, self.remedy, self.keyword = argument, cause, remedy, keyword

    def __str__(self) -> str:
        return f"{self.argument} {self.cause}; {self.remedy}"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the user's line, however deep in the package it arose."""
    level, frame, ours = 1, sys._getframe(), ("torch_polar", "contextlib", "torch.utils._context")
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(ours):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, level)


def is_integer(value: object) -> bool:
    return type(value) is int or (isinstance(value, Integral) and not isinstance(value, bool))


def is_size(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < math.inf


def check_count(name: str, value: Any, least: int = 1) -> None:
    if not is_integer(value) or value < least:
        raise InputError(name, f"must be a whole number, got {value!r}", f"use at least {least}")


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
