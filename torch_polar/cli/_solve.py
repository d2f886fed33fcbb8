"""Which solver the options call for, and Ctrl-C while it runs."""

import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch

from .. import solvers
from ..solvers import CPFit, StopReason, TuckerFit
from ._data import Data
from ._options import FitOptions, Model
from ._processes import Processes
from ._terminal import shows_progress

Fit = TuckerFit | CPFit

# A solver's remedy names its keywords. Here they are options.
_OPTION_NAMES = {
    "pass mask=, True where the tensor is observed": "use --mask, or for NaN --missing nan",
    "fit again with init='random' and other seeds": "leave out --starts",
    "max_error": "--max-error",
    "max_iter": "--max-iter",
    "memory=": "--memory ",
}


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
    except ValueError as error:
        message = str(error)
        for keyword, option in _OPTION_NAMES.items():
            message = message.replace(keyword, option)
        raise ValueError(message) from error


@_in_our_words()
def solve(
    options: FitOptions, data: Data, init: Fit | None, processes: Processes, stop: threading.Event
) -> Fit:
    limits = {"max_iter": options.max_iter, "tol": options.tol}
    shared: dict[str, Any] = {
        "init": init and list(init.factors),
        "seed": options.seed,
        "starts": options.starts,
        "callback": lambda sweep: stop.is_set(),
        "progress": shows_progress(),
        **{name: value for name, value in limits.items() if value is not None},
    }
    if options.model is Model.TUCKER:
        shared |= {"max_error": options.max_error, "group": processes.group}
        if options.joint:
            fit = solvers.joint_tucker(data.tensor, options.rank, **shared)
            return replace(fit, core=_join(fit.core, processes))
        return solvers.tucker(
            data.tensor,
            options.rank,
            modes=options.modes,
            mask=data.mask,
            memory=data.memory,
            shard_mode=data.shard_mode,
            dtype=data.dtype,
            device=processes.device,
            **shared,
        )

    def at_rank(rank: int) -> CPFit:
        if options.joint:
            fit = solvers.joint_diagonalize(
                data.tensor, rank, structure=options.structure, group=processes.group, **shared
            )
            return replace(fit, weights=_join(fit.weights, processes))
        symmetric = options.structure == "symmetric"
        if options.model is Model.RANK_ONE:
            return solvers.rank_one(data.tensor, symmetric=symmetric, **shared)
        return solvers.orthogonal_cp(data.tensor, rank, symmetric=symmetric, **shared)

    if options.max_error is not None:
        return _lowest_rank(at_rank, options.max_error, min(data.sources[0].shape))
    return at_rank(int((options.rank[0] if isinstance(options.rank, tuple) else options.rank) or 1))


def _join(part: torch.Tensor, processes: Processes) -> torch.Tensor:
    return torch.cat(processes.gather(part.cpu())).to(part.device)


def _lowest_rank(at_rank: Callable[[int], CPFit], max_error: float, largest: int) -> CPFit:
    """Double the rank until the target is met, then bisect. If it never is, the largest rank."""
    fits: list[CPFit] = []
    too_low, enough = 0, largest + 1
    while enough - too_low > 1:
        rank = (too_low + enough) // 2 if enough <= largest else min(largest, max(1, 2 * too_low))
        fits.append(fit := at_rank(rank))
        if fit.report.reason is StopReason.CALLBACK:
            return replace(min(fits, key=lambda x: x.relative_error), report=fit.report)
        too_low, enough = (too_low, rank) if fit.relative_error <= max_error else (rank, enough)
    return next(fit for fit in fits if fit.rank == min(enough, largest))
