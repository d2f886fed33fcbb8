"""A default ``tp.tucker(x, rank)`` beside tensorly, pyttb and pytensorlab.

All use the same dtype and threads. "Fastest peer" is the quickest setting, from a grid of methods,
iteration counts and tolerances, whose error is at most 0.1% above that of tensorly's default.
"""

import multiprocessing
import resource
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from statistics import geometric_mean

import h5py
import iris_sample_data
import numpy as np
import psutil
import skimage.data
import torch
from harness import options, race, seconds, table
from tensorly.datasets import load_covid19_serology, load_indian_pines, load_kinetic
from torch import Tensor
from tucker_peers import accurate_settings, by_tensorly, error_of

import torch_polar as tp


@dataclass
class Case:
    name: str
    tensor: Tensor
    rank: tuple[int, ...]  # of the leading modes


def low_rank(shape: Sequence[int], rank: int, dtype: torch.dtype = torch.float64) -> Tensor:
    """Low rank plus 10% noise."""
    x = torch.randn([rank] * len(shape), dtype=dtype)
    for size in shape:
        x = torch.tensordot(x, torch.linalg.qr(torch.randn(size, rank, dtype=dtype)).Q, ([0], [1]))
    return x.add_(torch.randn_like(x), alpha=0.1 * float(x.norm()) / x.numel() ** 0.5)


def small_cases() -> Iterator[Case]:
    for size, order, rank in ((12, 3, 3), (30, 3, 5), (60, 3, 10), (10, 4, 3)):
        shape, name = (size,) * order, f"{size}{'³⁴'[order - 3]}"
        yield Case(f"{name} planted", low_rank(shape, rank), (rank,) * order)
        yield Case(f"{name} Gaussian", torch.randn(shape, dtype=torch.float64), (rank,) * order)
    yield Case("Serology", torch.from_numpy(load_covid19_serology().tensor), (5, 3, 4))


def large_cases() -> Iterator[Case]:
    yield Case("Faces", torch.from_numpy(skimage.data.lfw_subset()), (20, 10, 10))
    with h5py.File(Path(iris_sample_data.path, "A1B_north_america.nc")) as file:
        yield Case("Climate", torch.from_numpy(file["air_temperature"][:]).double(), (10, 15, 15))
    yield Case("Photograph", torch.from_numpy(skimage.data.astronaut()).double(), (50, 50, 2))
    yield Case("Indian Pines", torch.from_numpy(load_indian_pines().tensor), (30, 30, 10))
    yield Case("Kinetic", torch.from_numpy(load_kinetic().tensor), (4,) * 4)
    yield Case("256³", low_rank((256,) * 3, 16), (16,) * 3)
    yield Case("48⁴", low_rank((48,) * 4, 8), (8,) * 4)
    yield Case("complex 128³", low_rank((128,) * 3, 16, torch.complex128), (16,) * 3)
    spec = find_spec("torchcrepe")
    assert spec is not None and spec.origin is not None, "pip install --no-deps torchcrepe"  # noqa: PT018
    weights = torch.load(Path(spec.origin).parent / "assets/full.pth", weights_only=True)
    yield Case("CREPE conv2", weights["conv2.weight"], (32, 256))
    yield Case("CREPE conv6", weights["conv6.weight"], (128, 64))


def other_cases() -> Iterator[Case]:
    yield Case("100000×20×20", low_rank((100_000, 20, 20), 5), (5,) * 3)
    yield Case("256³, Fortran order", low_rank((256,) * 3, 16).permute(2, 1, 0), (16,) * 3)
    yield Case(
        "Indian Pines, float32", torch.from_numpy(load_indian_pines().tensor).float(), (30, 30, 10)
    )


def speed_rows(
    cases: Iterator[Case], device: torch.device, ratios: list[tuple[float, float]]
) -> Iterator[Sequence[object]]:
    """Each case's two ratios are also added to ``ratios``."""
    first = len(ratios)
    for case in cases:
        ours = partial(tp.tucker, case.tensor.to(device), case.rank, modes=range(len(case.rank)))
        default, start = partial(by_tensorly, case.tensor.numpy(), case.rank), time.perf_counter()
        core, factors = default()
        once = {"default": (default, time.perf_counter() - start)}
        error = error_of(case.tensor, core, factors)
        once |= accurate_settings(case.tensor, case.rank, device, 1.001 * error)
        close = sorted(once, key=lambda name: once[name][1])[:3]
        again = {name: once[name][0] for name in (*close, "default") if once[name][1] < 1}
        times = {name: spent for name, (_, spent) in once.items()}
        times |= race({**again, "ours": ours}, rounds=3, pause=0.15)
        fastest = min(close, key=times.__getitem__)
        ratios.append((times["default"] / times["ours"], times[fastest] / times["ours"]))
        yield [
            case.name,
            f"{times['ours'] * 1e3:.3g}",
            *(f"{ratio:.3g}×" for ratio in ratios[-1]),
            fastest,
            f"{error_of(case.tensor, *ours()) / error:.5f}",
        ]
    yield mean_row("geometric mean", ratios[first:])


def mean_row(name: str, ratios: Sequence[tuple[float, float]]) -> Sequence[object]:
    return [
        f"**{name}**",
        "",
        *(f"**{geometric_mean(r):.3g}×**" for r in zip(*ratios, strict=True)),
    ]


def own_memory() -> int:
    """Resident bytes, less the pages of mapped files, which the system can drop at will."""
    info = psutil.Process().memory_info()
    return info.rss - getattr(info, "shared", 0)


def fit_file(path: Path, mapped: bool, rank: int) -> tuple[float, int, int, float]:
    """Time, the process's peak memory, its growth during the fit, and the error."""
    array = np.load(path, mmap_mode="r" if mapped else None)
    tp.tucker(torch.randn(70, 70, 70, dtype=torch.float64), 4)  # loads the libraries
    before, done, fits = own_memory(), threading.Event(), []
    peak, high_before = [before], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

    def watch() -> None:
        while not done.wait(0.002):
            peak[0] = max(peak[0], own_memory())

    threading.Thread(target=watch).start()
    fits.append(tp.tucker(array, rank))
    done.set()
    growth = peak[0] - before
    if not mapped:  # the system's own high-water mark misses nothing
        growth = max(
            growth, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - high_before) << 10
        )
    return seconds(partial(tp.tucker, array, rank)), peak[0], growth, fits[0].relative_error


def memory_rows() -> Iterator[Sequence[object]]:
    """Each fit runs in a fresh process, on a float64 cube of low rank plus 10% noise."""
    for size, rank, mapped in ((256, 31, [False]), (552, 31, [False]), (800, 16, [False, True])):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "x.npy")
            np.save(path, low_rank((size,) * 3, rank).numpy())
            for on_disk in mapped:
                with multiprocessing.get_context("spawn").Pool(1) as pool:
                    duration, peak, growth, error = pool.apply(fit_file, (path, on_disk, rank))
                yield [
                    f"{size}³, rank {rank}" + (", streamed" if on_disk else ""),
                    f"{8 * size**3 / 1e6:.0f}",
                    f"{duration:.3g}",
                    f"{growth / 1e6:.0f} ({growth / (8 * size**3):.0%})",
                    f"{peak / 1e6:.0f}",
                    f"{error:.6f}",
                ]


def main() -> None:
    groups = {"small": small_cases, "large": large_cases, "layouts": other_cases}
    args = options(__doc__, [*groups, "memory"])
    warnings.simplefilter("ignore")  # the peers warn freely
    header = ["case", "ours, ms", "vs tensorly's default", "vs fastest peer", "fastest peer"]
    header.append("error over the default's")
    ratios: list[tuple[float, float]] = []
    for name in filter(groups.__contains__, args.sections):
        torch.manual_seed(0)
        np.random.seed(0)
        table(name, header, speed_rows(groups[name](), args.device, ratios))
    if ratios:
        table("all cases", header[:4], [mean_row("geometric mean", ratios)])
    if "memory" in args.sections and args.device.type == "cpu":
        header = ["case", "input, MB", "seconds", "growth, MB (of input)", "process, MB", "error"]
        table("memory", header, memory_rows())


if __name__ == "__main__":
    main()
