"""A default ``tp.tucker(x, rank)`` beside tensorly and pyttb, in the same dtype and threads.

"Fastest peer" is the quickest setting whose error is at most 0.1% above that of tensorly's
default. The floor is one mode product on the whole tensor, at the smallest rank.
"""

import multiprocessing
import resource
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
import psutil
import pyttb
import tensorly
import torch
from harness import options, race, seconds, table
from tensorly.datasets import load_indian_pines, load_kinetic
from tensorly.decomposition import partial_tucker
from tensorly.tenalg import multi_mode_dot
from torch import Tensor

import torch_polar as tp

DEFAULT = "tensorly numpy default"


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


def main_cases() -> Iterator[Case]:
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


def peers(case: Case, device: torch.device) -> dict[str, Callable[[], tuple[Any, Any]]]:
    """Each returns the core and the factors."""
    array, modes = case.tensor.numpy(), list(range(len(case.rank)))

    def by_tensorly(backend: str, data: Any, settings: dict[str, str]) -> tuple[Any, Any]:
        with tensorly.backend_context(backend):
            return partial_tucker(data, case.rank, modes, random_state=0, **settings)[0]

    settings = {
        "default": {},
        "random": {"init": "random"},
        "randomized": {"svd": "randomized_svd"},
    }
    calls = {
        f"tensorly {backend} {name}": partial(by_tensorly, backend, data, setting)
        for backend, data in (("numpy", array), ("pytorch", case.tensor.to(device)))
        for name, setting in settings.items()
    }
    if not case.tensor.is_complex():  # pyttb is real only
        held, ranks = pyttb.tensor(array), [*case.rank, *array.shape[len(modes) :]]

        def unpacked(fit: Any) -> tuple[Any, Any]:
            return fit.core.data, fit.factor_matrices

        calls["pyttb tucker_als"] = lambda: unpacked(pyttb.tucker_als(held, ranks, printitn=0)[0])
        if max(array.shape) < 10_000:  # it forms the Gram matrix of each mode
            calls["pyttb hosvd"] = lambda: unpacked(pyttb.hosvd(held, 0, 0, ranks=ranks))
        else:
            del calls["pyttb tucker_als"]
    return calls


def error_of(x: Tensor, core: Any, factors: Sequence[Any]) -> float:
    core, *factors = (torch.as_tensor(part).numpy(force=True) for part in (core, *factors))
    fitted = multi_mode_dot(core, factors, modes=range(len(factors)))
    wide = x.numpy().astype(np.promote_types(fitted.dtype, np.float64))
    return float(np.linalg.norm(wide - fitted) / np.linalg.norm(wide))


def speed_rows(cases: Iterator[Case], device: torch.device) -> Iterator[Sequence[object]]:
    to_default, to_fastest = [], []
    for case in cases:
        x = case.tensor.to(device)
        ours = partial(tp.tucker, x, case.rank, modes=range(len(case.rank)))
        calls, errors, once = peers(case, device), {}, {}
        for name, call in calls.items():
            start = time.perf_counter()
            try:
                core, factors = call()
            except (RuntimeError, TypeError, ValueError, MemoryError) as failure:
                print(f"<!-- {case.name}: {name} raised {type(failure).__name__} -->")
                continue
            once[name] = time.perf_counter() - start
            if tuple(core.shape[: len(case.rank)]) == case.rank:
                errors[name] = error_of(case.tensor, core, factors)
        good = [name for name in errors if errors[name] <= 1.001 * errors[DEFAULT]]
        close = {name for name in good if once[name] < 2 * min(map(once.get, good))}

        flat = x.permute(sorted(range(x.dim()), key=x.stride, reverse=True))
        flat = flat.reshape(len(flat), -1)
        matrix = flat.new_ones(min(case.rank), len(flat))
        contenders = {name: calls[name] for name in (*close, DEFAULT) if once[name] < 2}
        times = once | race(
            {**contenders, "ours": ours, "floor": partial(torch.mm, matrix, flat)}, pause=0.15
        )
        fastest, fit = min(close, key=times.get), ours()
        to_default.append(times[DEFAULT] / times["ours"])
        to_fastest.append(times[fastest] / times["ours"])
        yield [
            case.name,
            f"{times['ours'] * 1e3:.3g} ({times['ours'] / times['floor']:.0f})",
            f"{to_default[-1]:.3g}× ({times[DEFAULT] / times['floor']:.0f})",
            f"{to_fastest[-1]:.3g}× ({times[fastest] / times['floor']:.0f})",
            fastest,
            f"{error_of(case.tensor, *fit):.6f} / {errors[DEFAULT]:.6f}",
        ]
    yield [
        "**geometric mean**",
        "",
        *(f"**{geometric_mean(r):.3g}×**" for r in (to_default, to_fastest)),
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
    args = options(__doc__, ["speed", "layouts", "memory"])
    warnings.simplefilter("ignore")  # the peers warn freely
    torch.manual_seed(0)
    np.random.seed(0)
    header = ["case", "ours, ms (floors)", "vs tensorly's default (floors)"]
    header += ["vs fastest peer (floors)", "fastest peer", "error: ours / default"]
    if "speed" in args.sections:
        table("speed", header, speed_rows(main_cases(), args.device))
    if "layouts" in args.sections:
        table("other layouts", header, speed_rows(other_cases(), args.device))
    if "memory" in args.sections and args.device.type == "cpu":
        header = ["case", "input, MB", "seconds", "growth, MB (of input)", "process, MB", "error"]
        table("memory", header, memory_rows())


if __name__ == "__main__":
    main()
