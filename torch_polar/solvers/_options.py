"""The keywords that every solver takes."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Literal, TypedDict

import torch

from ._report import Sweep


class Shared(TypedDict, total=False):
    """The shared keywords as a caller gives them. See :func:`torch_polar.maximize`."""

    shift: float | Literal["auto"]
    init: Any
    starts: int | None
    seed: int | None
    tol: float | None
    gtol: float | None
    max_iter: int
    callback: Callable[[Sweep], object] | None
    progress: bool


def is_integer(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_count(name: str, value: Any, least: int = 1) -> None:
    if not is_integer(value) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def is_size(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < math.inf


@dataclass(frozen=True)
class Options:
    """The shared keywords, checked. None leaves the choice to the problem."""

    shift: float | Literal["auto"] = "auto"
    init: Any = None
    starts: int | None = None
    seed: int | None = 0
    tol: float | None = None
    gtol: float | None = None
    max_iter: int = 2000
    callback: Callable[[Sweep], object] | None = None
    progress: bool = False

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        known = [field.name for field in fields(cls)]
        if unknown := set(given) - set(known):
            raise TypeError(
                f"unexpected keyword {min(unknown)!r}; the shared keywords are {', '.join(known)}"
            )
        return cls(**given)

    def __post_init__(self) -> None:
        if self.shift != "auto" and not is_size(self.shift):
            raise ValueError(f"shift must be 'auto' or a finite number ≥ 0, got {self.shift!r}")
        for name, value in (("tol", self.tol), ("gtol", self.gtol)):
            if value is not None and not is_size(value):
                raise ValueError(f"{name} must be a finite number ≥ 0, got {value!r}")
        check_count("max_iter", self.max_iter)
        if self.starts is not None:
            check_count("starts", self.starts)
        if self.seed is not None:
            check_count("seed", self.seed, 0)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable, got {type(self.callback).__name__}")

    def generator(self) -> torch.Generator:
        """A generator of the run's own, on the CPU so that a seed means the same everywhere."""
        generator = torch.Generator()
        if self.seed is None:
            generator.seed()
        else:
            generator.manual_seed(int(self.seed) % 2**64)
        return generator

    def summary(self) -> tuple[object, ...]:
        """What must be equal on all processes."""
        return self.shift, self.starts, self.tol, self.gtol, self.max_iter, self.init is None


@contextmanager
def plain_arithmetic() -> Iterator[None]:
    """No autograd graph, and no autocast to lower the precision."""
    with torch.no_grad(), torch._C._DisableAutocast():
        yield
