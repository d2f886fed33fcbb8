"""The diagonal solvers beside tensorly, pymanopt and pyriemann, in float64.

Each side runs with its defaults, and is timed whole. Objectives are ours over the peer's.
"""

import itertools
import multiprocessing
import resource
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from statistics import geometric_mean
from typing import Any

import numpy as np
import pymanopt
import torch
from harness import options, race, table
from pyriemann.geometry import ajd
from tensorly.decomposition import parafac_power_iteration, symmetric_parafac_power_iteration
from torch import Tensor

import torch_polar as tp

HEADER = ["case", "peer, ms", "ours, ms", "sweeps", "speed", "objective"]
Race = tuple[str, Callable[[], float], Callable[[], tp.CPFit]]
"""A name, the peer, which returns the objective that it reached, and our call."""


def orthonormal(n: int, r: int) -> Tensor:
    return torch.linalg.qr(torch.randn(n, r)).Q


def problem(size: int, order: int, noise: float | None, symmetric: bool) -> Tensor:
    """Ten orthogonal terms plus that share of noise; with None, noise alone."""
    x = torch.randn((size,) * order)
    factors = [orthonormal(size, 10) for _ in range(order)]
    if symmetric:
        x = sum(x.permute(p) for p in itertools.permutations(range(order)))
        factors = factors[:1] * order
    if noise is None:
        return x
    letters = "ijkl"[:order]
    rule = f"p,{','.join(f'{letter}p' for letter in letters)}->{letters}"
    signal = torch.einsum(rule, torch.linspace(2, 1, 10), *factors)
    return (signal + noise * signal.norm() / x.norm() * x).contiguous()


def rows(races: Iterator[Race]) -> Iterator[Sequence[object]]:
    ratios = []
    for name, peer, ours in races:
        start = time.perf_counter()
        target, times = peer(), {"peer": time.perf_counter() - start}
        times |= race(
            {"peer": peer, "ours": ours} if times["peer"] < 1 else {"ours": ours}, 3, 0.15
        )
        report = ours().report
        ratios.append(times["peer"] / times["ours"])
        yield [
            name,
            *(f"{spent * 1e3:.4g}" for spent in times.values()),
            report.sweeps,
            f"{ratios[-1]:.3g}×",
            f"{report.objective[-1] / target:.4f}",
        ]
    yield ["**geometric mean**", "", "", "", f"**{geometric_mean(ratios):.3g}×**"]


def power_races(device: torch.device, starts: int) -> Iterator[Race]:
    def peer(method: Any, array: np.ndarray, starts: int) -> float:
        np.random.seed(0)
        return float(method(array, 1, n_repeat=starts)[0][0]) ** 2

    cases = itertools.product((False, True), ((50, 3), (20, 4)), (0.5, None))
    for symmetric, (size, order), noise in cases:
        x = problem(size, order, noise, symmetric)
        method = symmetric_parafac_power_iteration if symmetric else parafac_power_iteration
        kind = ("symmetric " if symmetric else "") + ("planted" if noise else "Gaussian")
        yield (
            f"{size}{'³⁴'[order - 3]} {kind}",
            partial(peer, method, x.numpy(), starts),
            partial(tp.rank_one, x.to(device), symmetric=symmetric, starts=starts),
        )


def conjugate_gradient(a: np.ndarray, start: list[np.ndarray]) -> float:
    """pymanopt on orthogonal CP, given an analytic gradient that shares its contractions."""
    size, rank = start[0].shape
    manifold = pymanopt.manifolds.Product([pymanopt.manifolds.Stiefel(size, rank)] * 3)

    def last(w: np.ndarray) -> np.ndarray:
        return (a.reshape(-1, size) @ w).reshape(size, size, rank)

    @pymanopt.function.numpy(manifold)
    def cost(u: np.ndarray, v: np.ndarray, w: np.ndarray) -> float:
        return -np.sum(np.sum(np.einsum("ijp,jp->ip", last(w), v) * u, 0) ** 2)

    @pymanopt.function.numpy(manifold)
    def gradient(u: np.ndarray, v: np.ndarray, w: np.ndarray) -> list[np.ndarray]:
        right, left = last(w), (u.T @ a.reshape(size, -1)).reshape(rank, size, size)
        fibres = [np.einsum("ijp,jp->ip", right, v), np.einsum("ijp,ip->jp", right, u)]
        fibres.append(np.einsum("pjk,jp->kp", left, v))
        return [-2 * np.sum(fibres[0] * u, 0) * fibre for fibre in fibres]

    task = pymanopt.Problem(manifold, cost, euclidean_gradient=gradient)
    return -pymanopt.optimizers.ConjugateGradient(verbosity=0).run(task, initial_point=start).cost


def pymanopt_races(device: torch.device) -> Iterator[Race]:
    """Both begin at the leading singular vectors of the unfoldings, which is not timed."""
    for noise in (0.1, 1.0, None):
        x = problem(60, 3, noise, False)
        start = [torch.linalg.svd(x.movedim(i, 0).flatten(1), False).U[:, :10] for i in range(3)]
        yield (
            f"60³ rank 10, {f'planted, {noise:.0%} noise' if noise else 'Gaussian'}",
            partial(conjugate_gradient, x.numpy(), [u.contiguous().numpy() for u in start]),
            partial(tp.orthogonal_cp, x.to(device), 10, init=start),
        )


def pyriemann_races(device: torch.device) -> Iterator[Race]:
    jacobi = getattr(ajd, "jade", None) or ajd.rjd  # its name up to pyriemann 0.12

    def peer(array: np.ndarray) -> float:
        return float(np.sum(np.diagonal(jacobi(array)[1], axis1=1, axis2=2) ** 2))

    for count, size in ((1, 20), (10, 20), (20, 32), (100, 64)):
        q, noise = orthonormal(size, size), torch.randn(count, size, size)
        samples = q @ ((0.5 + torch.rand(count, size, 1)) * torch.randn(count, size, 8 * size))
        commuting = q * torch.randn(count, 1, size) @ q.T
        for name, x in (
            ("commuting plus noise", commuting + 0.01 * (noise + noise.mT)),
            ("sample covariances", samples @ samples.mT / (8 * size)),
        ):
            ours = partial(tp.joint_diagonalize, x.to(device), structure="hermitian")
            yield f"{count} of {size}×{size}, {name}", partial(peer, x.numpy()), ours


def growth_of_a_fit(size: int, rank: int) -> int:
    """Bytes by which one orthogonal CP fit raises the process's peak memory."""
    tp.orthogonal_cp(torch.randn(70, 70, 70).double(), rank, tol=0.1)  # loads the libraries
    x = torch.randn((size,) * 3, dtype=torch.float64)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    tp.orthogonal_cp(x, rank, tol=0.01)
    return (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) << 10


def memory_rows(size: int = 600, rank: int = 40) -> Iterator[Sequence[object]]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        growth = pool.apply(growth_of_a_fit, (size, rank))
    sizes = 8 * size**3, 8 * size**2 * rank, growth
    yield [f"{size}³ rank {rank}", *(f"{count / 1e6:.0f}" for count in sizes)]


def main() -> None:
    sections = {
        "tensorly-10": partial(power_races, starts=10),
        "tensorly-100": partial(power_races, starts=100),
        "pymanopt": pymanopt_races,
        "pyriemann": pyriemann_races,
    }
    args = options(__doc__, [*sections, "memory"])
    torch.set_default_dtype(torch.float64)
    for name in filter(sections.__contains__, args.sections):
        torch.manual_seed(0)
        peer, _, starts = name.partition("-")
        title = f"beside {peer}, from {starts} starts" if starts else f"beside {peer}"
        table(title, HEADER, rows(sections[name](args.device)))
    if "memory" in args.sections:
        table("memory, MB", ["case", "input", "one partial contraction", "growth"], memory_rows())


if __name__ == "__main__":
    main()
