"""The keywords that every solver takes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypedDict

import torch

from .._checks import InputError, check_count, is_size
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
        known = cls.__dataclass_fields__
        if unknown := set(given) - set(known):
            raise TypeError(
                f"unexpected keyword {min(unknown)!r}; the shared keywords are {', '.join(known)}"
            )
        svd = isinstance(init := given.get("init"), str) and init == "svd"  # tensorly's default
        return cls(**{**given, "init": None} if svd else given)

    def __post_init__(self) -> None:
        if self.shift != "auto" and not is_size(self.shift):
            raise ValueError(f"shift must be 'auto' or a finite number ≥ 0, got {self.shift!r}")
        for name, value in (("tol", self.tol), ("gtol", self.gtol)):
            if value is not None and not is_size(value):
                raise InputError(name, f"must be a finite number ≥ 0, got {value!r}", "0 is off")
        check_count("max_iter", self.max_iter)
        if self.starts is not None:
            check_count("starts", self.starts)
        if self.seed is not None:
            check_count("seed", self.seed, 0)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable, got {type(self.callback).__name__}")

    def generator(self, stream: int = 0) -> torch.Generator:
        """A generator of the run's own, on the CPU so that a seed means the same everywhere."""
        generator = torch.Generator()
        seed = generator.seed() if self.seed is None else int(self.seed) + stream * 0x9E3779B9
        return generator.manual_seed(seed % 2**64)

    def summary(self) -> tuple[object, ...]:
        """What must be equal on all processes."""
        return self.shift, self.starts, self.tol, self.gtol, self.max_iter, type(self.init).__name__
