"""What the tensor solvers share between a user's call and the engine's problem."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._communicator import Communicator
from .._coordinates import Coordinates, coordinates_of
from ._checks import InputError, check_count, is_integer
from .data import Complete, Data, Given, Layout, Observed, Ranks, Source, as_modes, as_weights
from .engine import Factors, Options, Report, presented
from .starts import checked_start


@dataclass(frozen=True)
class Request:
    """A call, checked before any data is read.

    Attributes:
        modes: Those that have a factor, in the order of the result.
        groups: The modes of each distinct factor.
        weights: The paper's α, for a stack.
    """

    options: Options
    communicator: Communicator
    source: Source
    batch: tuple[int, ...]
    modes: tuple[int, ...]
    groups: list[tuple[int, ...]]
    conjugate: bool
    coordinates: Coordinates | None
    weights: Tensor | None
    holdout: float | None

    @classmethod
    def of(
        cls,
        tensor: Any,
        shared: Any,
        group: Any,
        *,
        modes: Any = None,
        tied: Any = (),
        joint: bool = False,
        conjugate: bool = True,
        weights: Any = None,
        batch_dims: int = 0,
        shard_mode: Any = 0,
        **storage: Any,
    ) -> "Request":
        """A ``joint`` tensor is a stack, with no factor on axis 0. ``tied=True`` ties all modes.

        ``storage`` holds the remaining fields of a :class:`Layout`.
        """
        communicator = Communicator(group)
        with communicator.propagate_errors():
            options, names = Options.of(shared), coordinates_of(tensor)
            check_count("batch_dims", batch_dims, 0)
            first = batch_dims + joint
            given = Given(tensor, joint, first + 2)
            order, shape = len(given.shape), given.shape
            modes = as_modes(range(first, order) if modes is None else modes, order, "modes", names)
            if not modes or min(modes) < first:
                raise InputError("modes", f"is {modes}", f"name some of {first} to {order - 1}")
            cut = 0 if joint else None
            if (
                group is not None
                and (cut := as_modes([shard_mode], order, "shard_mode")[0]) < batch_dims
            ):
                raise InputError("shard_mode", "is a batch axis", "fit that share without a group")
            layout = Layout(modes, batch_dims, cut, **storage)
            source = given.source(layout)
            groups = _groups([modes] if tied is True else tied, modes, order, names)
            alpha = as_weights(weights, shape[0])
        communicator.require_equal("kind of tensor", type(source).__name__)
        communicator.require_equal("use of weights", alpha is None)
        source.join(communicator)
        communicator.require_equal(
            "modes, conjugate and options", (groups, conjugate, options.summary())
        )
        if any(len({source.shape[mode] for mode in tie}) > 1 for tie in groups):
            raise ValueError(f"modes that share a factor must have equal sizes, got shape {shape}")
        names = names if communicator.size == 1 else None
        batch, holdout = shape[:batch_dims], layout.holdout
        return cls(
            options, communicator, source, batch, modes, groups, conjugate, names, alpha, holdout
        )

    @property
    def axes(self) -> list[tuple[int, ...]]:
        """The groups as axes of the slabs, whose axis 0 is the batch."""
        return [tuple(mode + 1 - len(self.batch) for mode in tie) for tie in self.groups]

    @property
    def leading_axes(self) -> list[int]:
        return [tie[0] for tie in self.axes]

    @property
    def joint(self) -> bool:
        """Whether the first mode after the batch has no factor, as in a stack."""
        return self.modes[0] > len(self.batch)

    def read(self, ranks: Ranks) -> tuple[Complete | Observed, Complete | None]:
        """The data. If they are a stack that is scaled by the roots of α, also the plain stack."""
        data = self.source.read(self.communicator, ranks)
        if self.weights is None or data.has_gaps:
            return data, None
        if not self.communicator.sum(self.weights.sum()):
            raise InputError("weights", "are all zero", "at least one must be positive")
        return data.stack.weighted(self.weights), data

    def given_start(self, ranks: Sequence[int], fixed: Sequence[int] = ()) -> Factors | None:
        """What ``init`` asks for, with a rank for each group. None leaves it to the solver."""
        if self.options.init is None:
            return None
        sizes = [self.source.shape[tie[0]] for tie in self.groups]
        shapes = [(*self.batch, *pair) for pair in zip(sizes, ranks, strict=True)]
        like = torch.empty(0, dtype=self.source.dtype, device=self.source.device)
        leaders = [self.modes.index(tie[0]) for tie in self.groups]
        start = checked_start(self.options, shapes, like, (leaders, len(self.modes)), fixed)
        return start if self.conjugate else [x.conj().resolve_conj() for x in start]

    def fields(
        self, data: Data, factors: Factors, residual: np.ndarray, report: Report
    ) -> dict[str, Any]:
        """What every fit holds. ``residual`` is each item's squared error, in the data's scale."""
        errors = torch.from_numpy(data.errors(residual)).view(self.batch) if self.batch else None
        return {
            "factors": presented(factors, self.batch, self.conjugate),
            "relative_error": float(data.relative(residual)),
            "errors": errors,
            "conjugate": self.conjugate,
            "coordinates": self.coordinates,
            "report": report,
        }

    def per_mode(self, factors: Factors) -> list[Tensor]:
        """One factor for each mode, from one for each group."""
        found = {m: x for tie, x in zip(self.groups, factors, strict=True) for m in tie}
        leaders = {tie[0] for tie in self.groups}
        return [found[mode] if mode in leaders else found[mode].clone() for mode in self.modes]


def _groups(tied: Any, modes: tuple[int, ...], order: int, names: Any) -> list[tuple[int, ...]]:
    """The modes of each factor, from one group of tied modes or a list of groups."""
    listed = [tied] if tied and (is_integer(tied[0]) or isinstance(tied[0], str)) else tied
    ties = [tuple(sorted(as_modes(tie, order, "tied", names))) for tie in listed]
    group_of = {mode: tie for tie in ties for mode in tie}
    if len(group_of) < sum(map(len, ties)) or not set(group_of) <= set(modes):
        raise InputError("tied", f"is {tied}", f"name each of the modes {modes} at most once")
    return list(dict.fromkeys(group_of.get(mode, (mode,)) for mode in modes))
