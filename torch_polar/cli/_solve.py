"""Which solver the options call for, and Ctrl-C while it runs."""

import math
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch

from .. import solvers
from ..solvers import CPFit, TuckerFit
from ._data import Data
from ._options import FitOptions, Model
from ._processes import Processes
from ._terminal import shows_progress

Fit = TuckerFit | CPFit

# The solvers' arguments that the command has as options.
_OPTIONS = {"holdout", "max_error", "max_iter", "memory", "modes", "rank", "seed", "starts", "tol"}
_HELD_OUT = 0.1
_FEWEST_TO_HOLD_OUT = 200


@contextmanager
def catch_interrupt() -> Iterator[threading.Event]:
    """The first Ctrl-C sets a flag, so that the sweep can finish. The second one raises."""
    flag = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield flag
        return

    def handle(*_: object) -> None:
        if flag.is_set():
            raise KeyboardInterrupt
        flag.set()

    previous = signal.signal(signal.SIGINT, handle)
    try:
        yield flag
    finally:
        signal.signal(signal.SIGINT, previous)


@contextmanager
def _in_our_words() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", solvers.ConvergenceWarning)  # the summary says it
            yield
    except solvers.InputError as error:
        name = error.argument
        subject = f"--{name.replace('_', '-')}" if name in _OPTIONS else f"the {name}"
        remedy = error.remedy
        if error.keyword == "mask":
            remedy = "to leave them out, use --mask, or for NaN --missing nan"
        elif error.argument == "holdout":  # its range has been checked, so the data are sparse
            remedy = "add --missing unstored"
        raise ValueError(f"{subject} {error.cause}; {remedy}") from error


@_in_our_words()
def solve(
    options: FitOptions, data: Data, init: Fit | None, processes: Processes, stop: threading.Event
) -> Fit:
    limits = {"max_iter": options.max_iter, "tol": options.tol}
    shared: dict[str, Any] = {
        "init": init,
        "seed": options.seed,
        "starts": options.starts,
        "callback": lambda sweep: stop.is_set(),
        "max_error": options.max_error,
        "group": processes.group,
        "progress": shows_progress(),
        **{name: value for name, value in limits.items() if value is not None},
    }
    if options.model is Model.TUCKER:
        if options.joint:
            fit = solvers.joint_tucker(data.tensor, options.rank, **shared)
            return replace(fit, core=_join(fit.core, processes))
        return solvers.tucker(
            data.tensor,
            options.rank,
            modes=options.modes,
            mask=data.mask,
            holdout=_holdout(options, data),
            memory=data.memory,
            shard_mode=data.shard_mode,
            dtype=data.dtype,
            device=processes.device,
            **shared,
        )

    rank: Any = options.rank[0] if isinstance(options.rank, tuple) else options.rank
    rank = None if options.max_error is not None else int(rank or 1)
    if options.joint:
        terms = solvers.joint_diagonalize(data.tensor, rank, structure=options.structure, **shared)
        return replace(terms, weights=_join(terms.weights, processes))
    symmetric = options.structure == "symmetric"
    return solvers.orthogonal_cp(data.tensor, rank, symmetric=symmetric, **shared)


def _holdout(options: FitOptions, data: Data) -> float | None:
    """The share to hold out, or None. With an error target, the solver chooses its own."""
    if options.holdout is not None or options.max_error is not None or data.mask is None:
        return options.holdout or None
    # An earlier fit has seen every entry, so none is new to one that resumes from it.
    enough = math.prod(data.sources[0].shape) - data.missing >= _FEWEST_TO_HOLD_OUT
    return _HELD_OUT if enough and not options.init else None


def _join(part: torch.Tensor, processes: Processes) -> torch.Tensor:
    return torch.cat(processes.gather(part.cpu())).to(part.device)
