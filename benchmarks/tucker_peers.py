"""The peers' Tucker fits, and the search for the quickest one that is accurate enough."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensorlab
import pyttb
import tensorly
import torch
from pytensorlab.algorithms.mlsvd import colspace_rsvd
from tensorly.decomposition import partial_tucker
from tensorly.tenalg import multi_mode_dot
from torch import Tensor

Call = Callable[[], tuple[Any, Any]]
"""Gives the core and the factors."""

ITERATIONS = (1, 2, 3, 4, 6, 8, 12, 20, 100)
TOLERANCES = (1e-2, 1e-3, 1e-4)


def error_of(x: Tensor, core: Any, factors: Sequence[Any]) -> float:
    core, *factors = (torch.as_tensor(part).numpy(force=True) for part in (core, *factors))
    fitted = multi_mode_dot(core, factors, modes=range(len(factors)))
    wide = x.numpy().astype(np.promote_types(fitted.dtype, np.float64))
    return float(np.linalg.norm(wide - fitted) / np.linalg.norm(wide))


def by_tensorly(data: Any, rank: Sequence[int], **settings: Any) -> tuple[Any, Any]:
    with tensorly.backend_context("pytorch" if isinstance(data, Tensor) else "numpy"):
        return partial_tucker(data, rank, list(range(len(rank))), random_state=0, **settings)[0]


def ladders(x: Tensor, rank: Sequence[int], device: torch.device) -> Iterator[dict[str, Call]]:
    """Each ladder holds settings of one method, from the cheapest to the most thorough."""
    array, ranks = x.numpy(), [*rank, *x.shape[len(rank) :]]

    def by_pytensorlab(method: Any, **settings: Any) -> tuple[Any, Any]:
        fit = method(array, ranks, **settings)[0]
        return fit.core, fit.factors

    # mlsvd_rsi refuses its own documented options, so its method is passed to mlsvd.
    yield {
        f"pytensorlab mlsvd_rsi, niter={count}": partial(
            by_pytensorlab,
            pytensorlab.mlsvd,
            compute_column_space=partial(colspace_rsvd, niter=count),
        )
        for count in (0, 1, 2, 4)
    }
    if max(array.shape) < 10_000:  # these form the Gram matrix of each mode
        yield {
            "pytensorlab mlsvd": partial(by_pytensorlab, pytensorlab.mlsvd, large_scale=True),
            "pytensorlab lmlra": partial(by_pytensorlab, pytensorlab.lmlra, print_steps=False),
        }
        if not x.is_complex():  # pyttb is real only
            yield from pyttb_ladders(pyttb.tensor(array), ranks)

    starts = {"random": {"init": "random"}, "randomized": {"svd": "randomized_svd"}}
    if x.numel() <= 10**6:  # beyond this, the SVDs of the default start alone lose the race
        starts["svd"] = {}
    for start, settings in starts.items():
        for backend, data in (("pytorch", x.to(device)), ("numpy", array)):
            call = partial(by_tensorly, data, rank, **settings)
            name = f"tensorly {backend} {start}"
            yield {f"{name}, n_iter_max={n}": partial(call, n_iter_max=n) for n in ITERATIONS}
            if x.numel() <= 10**6:  # a tolerance only picks a count between those above
                yield {f"{name}, tol={tol:g}": partial(call, tol=tol) for tol in TOLERANCES}


def pyttb_ladders(held: Any, ranks: list[int]) -> Iterator[dict[str, Call]]:
    def hosvd() -> tuple[Any, Any]:
        fit = pyttb.hosvd(held, 0, 0, ranks=ranks)
        return fit.core.data, fit.factor_matrices

    def als(count: int) -> tuple[Any, Any]:
        np.random.seed(0)
        fit = pyttb.tucker_als(held, ranks, maxiters=count, printitn=0)[0]
        return fit.core.data, fit.factor_matrices

    yield {"pyttb hosvd": hosvd}
    yield {f"pyttb tucker_als, maxiters={n}": partial(als, n) for n in ITERATIONS}


def accurate_settings(
    x: Tensor, rank: Sequence[int], device: torch.device, allowed: float
) -> dict[str, tuple[Call, float]]:
    """The first rung of each ladder whose error is allowed, with its time in one run.

    A ladder is left once it takes twice as long as the best so far.
    """
    found: dict[str, tuple[Call, float]] = {}
    for ladder in ladders(x, rank, device):
        for name, call in ladder.items():
            start = time.perf_counter()
            try:
                core, factors = call()
            except (RuntimeError, TypeError, ValueError, MemoryError) as failure:
                print(f"<!-- {name} raised {type(failure).__name__} -->")
                break
            spent = time.perf_counter() - start
            if found and spent > 2 * min(seconds for _, seconds in found.values()):
                break
            if tuple(core.shape[: len(rank)]) == rank and error_of(x, core, factors) <= allowed:
                found[name] = call, spent
                break
    return found
