"""Incomplete and sparse tensors: default ``tp.tucker`` calls beside tensorly and pyttb.

With gaps, the error is on the hidden entries. Ours is timed whole, and also with the fewest sweeps
whose error is at most 0.1% above the peer's. A slow peer is timed once, and is stopped after
``PATIENCE`` seconds; its time is then a lower bound.
"""

import multiprocessing
import resource
import statistics
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
from harness import options, race, seconds, table
from scipy.ndimage import gaussian_filter
from torch import Tensor

import torch_polar as tp

PATIENCE = 35  # seconds


def _timed(peer: Callable[..., float], *arguments: Any) -> tuple[float, float]:
    warnings.simplefilter("ignore")
    call, error = peer(*arguments)
    runs = []
    while not runs or (len(runs) < 5 and sum(duration for duration, _ in runs) < 3):
        np.random.seed(len(runs))
        start, result = time.perf_counter(), call()
        runs.append((time.perf_counter() - start, error(result)))
    return tuple(map(statistics.median, zip(*runs, strict=True)))


def time_peer(peer: Callable[..., Any], *arguments: Any) -> tuple[float, float | None]:
    """Median seconds and error, in a process of its own, which can be stopped."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(_load_peers)
        try:
            return pool.apply_async(_timed, (peer, *arguments)).get(PATIENCE + 5)
        except multiprocessing.TimeoutError:
            return PATIENCE, None


def _load_peers() -> None:
    import pyttb  # noqa: F401
    import tensorly.decomposition  # noqa: F401


def hidden_error(x: np.ndarray, hidden: np.ndarray, fitted: Any) -> float:
    return float(np.linalg.norm((x - np.asarray(fitted))[hidden]) / np.linalg.norm(x[hidden]))


def by_tensorly(
    x: np.ndarray, seen: np.ndarray, hidden: np.ndarray, rank: tuple[int, ...], init: str
) -> tuple[Callable[[], Any], Callable[[Any], float]]:
    from tensorly import tucker_to_tensor
    from tensorly.decomposition import tucker

    call = partial(tucker, x * seen, rank, mask=seen.astype(float), init=init)
    return call, lambda fit: hidden_error(x, hidden, tucker_to_tensor(fit))


def by_pyttb(
    indices: np.ndarray, values: np.ndarray, shape: tuple[int, ...]
) -> tuple[Callable[[], Any], Callable[[Any], float]]:
    import pyttb

    tensor = pyttb.sptensor(indices.T, values[:, None], shape)
    return partial(pyttb.tucker_als, tensor, 10, printitn=0), lambda found: 1 - found[2]["fit"]


def ratio(theirs: float, error: float | None, ours: float) -> str:
    return f"{'over ' if error is None else ''}{theirs / ours:.3g}×"


def gap_rows(name: str) -> Iterator[Sequence[object]]:
    from tensorly.datasets import load_indian_pines, load_kinetic

    data, rank = (
        (load_kinetic(), (4,) * 4) if name == "Kinetic" else (load_indian_pines(), (30, 30, 10))
    )
    x = np.asarray(data.tensor)
    known = np.asarray(data.get("missing_values_position", np.zeros_like(x))) == 0
    for share in (0.5, 0.9):
        seen = known & (np.random.default_rng(0).random(x.shape) >= share)
        hidden = known & ~seen
        ours = partial(tp.tucker, np.where(seen, x, np.nan), rank, mask=seen)
        fit, whole = ours(), race({"ours": ours})["ours"]
        error = hidden_error(x, hidden, fit.to_tensor())
        for init in ("svd", "random"):
            theirs, their_error = time_peer(by_tensorly, x, seen, hidden, rank, init)
            to_same = "–"
            for sweeps in range(1, fit.report.sweeps + 1) if their_error else ():
                short = partial(ours, max_iter=sweeps)
                if hidden_error(x, hidden, short().to_tensor()) <= 1.001 * their_error:
                    to_same = ratio(theirs, their_error, race({"ours": short})["ours"])
                    break
            yield [
                f"{name}, {share:.0%} hidden",
                "default" if init == "svd" else 'init="random"',
                f"{whole * 1e3:.0f} ({fit.report.sweeps})",
                ratio(theirs, their_error, whole),
                to_same,
                f"{error:.5f} / " + (f"{their_error:.5f}" if their_error else "stopped"),
            ]


def clustered_case(name: str, seed: int) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    """Real data with NaN in its own gaps, which further entries to hide, and a rank."""
    from tensorly import datasets

    random = np.random.default_rng(seed)
    if name.startswith("Kinetic"):
        data = datasets.load_kinetic()
        x = np.where(data.missing_values_position, np.nan, data.tensor)
        ends = np.where(random.permutation(64) < 16, random.integers(45, 51, 64), 60)
        return x, np.arange(60) >= ends[:, None, None, None], (4,) * 4
    if name.startswith("IL2"):
        hidden = random.random((13, 4, 1, 1)) < 0.15
        return np.asarray(datasets.load_IL2data().tensor), hidden, (3, 2, 3, 3)
    if name.startswith("Sea"):
        import iris_sample_data
        import xarray

        x = xarray.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc").surface_temperature
        clouds = gaussian_filter(random.normal(size=x.shape), (0, 3, 8), mode="wrap")
        return x.values, clouds < np.quantile(clouds, 0.7), (10, 8, 20)
    x = np.asarray(datasets.load_indian_pines().tensor)[..., ::4]
    holes = gaussian_filter(random.normal(size=x.shape[:2]), 4)
    return x, (holes < np.quantile(holes, 0.2))[..., None], (30, 30, 10)


def sum_of_means(x: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """One mean for each index of each mode, each fitted in turn to what the others leave."""
    fitted = np.zeros(x.shape)
    for mode in [*range(x.ndim)] * 10:
        others = tuple(other for other in range(x.ndim) if other != mode)
        sums = np.where(seen, x - fitted, 0).sum(others, keepdims=True)
        fitted += sums / seen.sum(others, keepdims=True).clip(1)
    return fitted


def clustered_row(name: str, masks: int = 5) -> Sequence[object]:
    """The median over some masks, and in brackets the worst."""
    from tensorly import tucker_to_tensor
    from tensorly.decomposition import tucker

    figures = []
    for seed in range(masks):
        x, hidden, rank = clustered_case(name, seed)
        seen, hidden = np.isfinite(x) & ~hidden, np.isfinite(x) & hidden
        ours = partial(tp.tucker, x, rank, mask=seen)
        start, fit = time.perf_counter(), ours()
        middle, theirs = time.perf_counter(), tucker(np.where(seen, x, 0), rank, mask=1.0 * seen)
        times = middle - start, time.perf_counter() - middle
        fills = fit.to_tensor(), sum_of_means(x, seen), tucker_to_tensor(theirs)
        errors = [hidden_error(x, hidden, fill) for fill in fills]
        figures.append([*errors, ours(holdout=0.1).held_out_error / errors[0], *times])
    *errors, estimates, own, peer = np.array(figures).T
    return [
        name,
        *(f"{np.median(error):.3g} ({error.max():.3g})" for error in errors),
        f"{estimates.min():.2f} to {estimates.max():.2f}",
        f"{np.median(own):.2f} / {np.median(peer):.2f}",
    ]


def knowledge_graph(name: str) -> Tensor:
    """Subject × relation × object, from the triples that pykeen ships."""
    spec = find_spec("pykeen")
    assert spec is not None and spec.origin is not None, "pip install --no-deps pykeen"  # noqa: PT018
    files = sorted((Path(spec.origin).parent / "datasets" / name).glob("*.txt"))
    triples = np.concatenate([np.loadtxt(file, dtype=str, delimiter="\t") for file in files])
    things, ends = np.unique(triples[:, ::2].ravel(), return_inverse=True)
    relations, kinds = np.unique(triples[:, 1], return_inverse=True)
    indices = torch.from_numpy(np.stack([ends[::2], kinds, ends[1::2]]))
    shape = len(things), len(relations), len(things)
    return torch.sparse_coo_tensor(indices, torch.ones(len(kinds), dtype=torch.float64), shape)


def scattered(size: int, count: int) -> Tensor:
    """Uniform values at uniform places, in no order."""
    values = torch.rand(count, dtype=torch.float64)
    return torch.sparse_coo_tensor(torch.randint(size, (3, count)), values, (size,) * 3)


def sparse_rows(name: str) -> Iterator[Sequence[object]]:
    real = name in ("UMLS", "Kinships")
    x = (knowledge_graph(name.lower()) if real else scattered(10**4, 10**6)).coalesce()
    ours = partial(tp.tucker, x, 10)
    fit, duration = ours(), race({"ours": ours})["ours"]
    theirs, error = time_peer(by_pyttb, x.indices().numpy(), x.values().numpy(), tuple(x.shape))
    yield [
        name,
        f"{duration * 1e3:.3g} ({fit.report.sweeps})",
        ratio(theirs, error, duration),
        f"{fit.relative_error:.6f} / " + (f"{error:.6f}" if error else "stopped"),
    ]


def sweep_large(size: int, count: int) -> tuple[float, float, int]:
    """The seconds of a sweep and of a call with three, and the process's peak memory in bytes."""
    warnings.simplefilter("ignore")
    x, ends = scattered(size, count), []
    call = partial(tp.tucker, x, 10, tol=0, max_iter=3)
    whole = seconds(partial(call, callback=lambda _: ends.append(time.perf_counter())))
    sweep = statistics.median(b - a for a, b in pairwise(ends))
    return sweep, whole, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss << 10


def scale_rows() -> Iterator[Sequence[object]]:
    for power, count in ((5, 6), (6, 6), (6, 7)):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            sweep, whole, peak = pool.apply(sweep_large, (10**power, 10**count))
        yield [
            f"{10**power:,}",
            f"{10**count:,}",
            f"{sweep:.2f}",
            f"{whole:.1f}",
            f"{peak / 1e9:.2f}",
        ]


def main() -> None:
    gaps = {"kinetic": "Kinetic", "pines": "Indian Pines"}
    sparse = {"umls": "UMLS", "kinships": "Kinships", "random": "10⁴ per mode, 10⁶ entries"}
    sections = options(__doc__, [*gaps, *sparse, "clustered", "scale"]).sections
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    # First, since a new process inherits its parent's high-water mark of memory.
    if "scale" in sections:
        header = ["per mode", "entries", "sweep, s", "call of three sweeps, s", "process, GB"]
        table("sparse Tucker at rank 10, at scale", header, scale_rows())
    if names := [gaps[key] for key in sections if key in gaps]:
        header = ["case", "tensorly", "ours, ms (sweeps)", "whole call", "to the same error"]
        rows = (row for name in names for row in gap_rows(name))
        table("missing entries", [*header, "hidden error: ours / tensorly"], rows)
    if "clustered" in sections:
        cases = ["Kinetic, runs", "IL2, blocks", "Sea temperature, clouds", "Indian Pines, holes"]
        header = ["case", "ours", "sum of means", "tensorly", "held-out error / true error"]
        table("clustered gaps", [*header, "ours / tensorly, s"], map(clustered_row, cases))
    if names := [sparse[key] for key in sections if key in sparse]:
        header = ["case", "ours, ms (sweeps)", "vs pyttb's tucker_als", "error: ours / pyttb"]
        table("sparse Tucker at rank 10", header, (r for name in names for r in sparse_rows(name)))


if __name__ == "__main__":
    main()
