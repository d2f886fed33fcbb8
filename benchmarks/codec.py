"""The codec against SPERR, SZ3 and zfp, in bytes at equal measured error, on real float32 arrays.

The peers take a bound on every entry or, for SPERR, a PSNR. It is searched for until the relative
error matches, and only the final call is timed. The section `curves` writes
docs/images/rate_distortion.png.
"""

import importlib.resources
import math
import statistics
import tempfile
import tracemalloc
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
import zfpy
from harness import options, race, seconds, table
from matplotlib.figure import Figure
from pysz import sz, szAlgorithm, szConfig, szErrorBoundMode
from threadpoolctl import threadpool_limits

import torch_polar as tp

PLOT = Path(__file__).parents[1] / "docs/images/rate_distortion.png"

# The package, the file and its key, and three relative errors. Temperatures in kelvin vary little
# beside their mean, so their errors are smaller.
ARRAYS = {
    "Hyperspectral (Indian Pines)": (
        ("tensorly", "datasets/data/Indian_pines_corrected.npy", None),
        (0.03, 0.01, 0.003),
    ),
    "Climate (A1B air temperature)": (
        ("iris_sample_data", "sample_data/A1B_north_america.nc", "air_temperature"),
        (1e-3, 3e-4, 1e-4),
    ),
    "Weather (potential temperature)": (
        ("iris_sample_data", "sample_data/hybrid_height.nc", "air_potential_temperature"),
        (1e-4, 3e-5, 1e-5),
    ),
    "Functional MRI": (("nibabel", "tests/data/example4d.nii.gz", None), (0.1, 0.03, 0.01)),
    "Anatomical MRI": (("nibabel", "tests/data/anatomical.nii", None), (0.1, 0.03, 0.01)),
    "Microscopy (stained tissue)": (("skimage", "data/ihc.png", None), (0.1, 0.03, 0.01)),
    "Photograph (astronaut)": (("skimage", "data/astronaut.png", None), (0.1, 0.03, 0.01)),
    "Stack of faces (LFW)": (("skimage", "data/lfw_subset.npy", None), (0.1, 0.03, 0.01)),
}


class Codec(NamedTuple):
    """A peer: ``encode(x, bound)`` and ``decode(data, shape)``."""

    encode: Callable[[np.ndarray, float], Any]
    decode: Callable[[Any, tuple[int, ...]], np.ndarray]


def sz3(algorithm: int | None) -> Codec:
    def encode(x: np.ndarray, bound: float) -> bytes:
        config = szConfig()
        config.errorBoundMode, config.absErrorBound = szErrorBoundMode.ABS, bound
        if algorithm is not None:
            config.cmprAlgo = algorithm
        return sz.compress(x, config)[0]

    return Codec(encode, lambda data, shape: sz.decompress(data, np.float32, shape)[0])


def sperr(mode: str, by_slices: bool = False) -> Codec:
    """It takes two or three modes, so others, or the shortest if asked, are packed one by one."""

    def cut(x: np.ndarray) -> np.ndarray:
        apart = np.argsort(x.shape, kind="stable")[: x.ndim - 3 + by_slices]
        return np.moveaxis(x, apart, range(len(apart)))

    def encode(x: np.ndarray, bound: float) -> list[bytes]:
        stack, parts = cut(x), []
        for at in np.ndindex(stack.shape[: x.ndim - 3 + by_slices]):
            part = np.ascontiguousarray(stack[at])
            # The PSNR of errors that are spread evenly within the bound.
            psnr = 20 * math.log10(max(math.sqrt(3) * float(np.ptp(part)) / bound, 1.01))
            level = psnr if mode == "psnr" else bound
            parts.append(imagecodecs.sperr_encode(part, level, mode, numthreads=1))
        return parts

    def decode(parts: list[bytes], shape: tuple[int, ...]) -> np.ndarray:
        stack = cut(x := np.empty(shape, np.float32))
        for at, part in zip(np.ndindex(stack.shape[: x.ndim - 3 + by_slices]), parts, strict=True):
            stack[at] = imagecodecs.sperr_decode(part, numthreads=1)
        return x

    return Codec(encode, decode)


def size_of(data: Any) -> int:
    return sum(map(len, data)) if isinstance(data, list) else len(data)


SPERR, SPERR_BY_SLICES = sperr("psnr"), sperr("psnr", by_slices=True)
SPERR_BOUNDED = sperr("pwe"), sperr("pwe", by_slices=True)
SZ3 = sz3(None)
SZ3_OTHERS = sz3(szAlgorithm.LORENZO_REG), sz3(szAlgorithm.INTERP)
ZFP = Codec(
    lambda x, bound: zfpy.compress_numpy(x, tolerance=bound),
    lambda data, shape: zfpy.decompress_numpy(data),
)


@cache
def load(name: str) -> np.ndarray:
    package, file, key = ARRAYS[name][0]
    stored = tp.io.open_tensor(Path(str(importlib.resources.files(package)), file), key)
    return np.ascontiguousarray(stored[...], np.float32)


def norm(x: np.ndarray) -> float:
    return math.sqrt(np.square(x, dtype=np.float64).sum())


def error_of(x: np.ndarray, y: np.ndarray) -> float:
    return norm(x - y) / norm(x)


def matched(peer: Codec, x: np.ndarray, error: float) -> tuple[float, float]:
    """The peer's size at this error, and about its bound there.

    The size is interpolated between a run on each side, since zfp's moves in steps of a factor 2.
    """

    def run(bound: float) -> tuple[float, float, float]:
        data = peer.encode(x, bound)
        found = max(error_of(x, peer.decode(data, x.shape)), 1e-30)
        return math.log(found), math.log(size_of(data)), math.log(bound)

    wanted = math.log(error)
    low = high = run(error * norm(x) / math.sqrt(x.size) * (16 if peer is ZFP else 2))
    while low[0] > wanted:
        low, high = run(math.exp(low[2]) / 2), low
    while high[0] <= wanted:
        low, high = high, run(math.exp(high[2]) * 2)
    for _ in range(0 if peer is ZFP else 3):
        middle = run(math.exp((low[2] + high[2]) / 2))
        low, high = (middle, high) if middle[0] <= wanted else (low, middle)
    _, size, bound = (
        math.exp(np.interp(wanted, (low[0], high[0]), at)) for at in zip(low, high, strict=True)
    )
    return size, bound


class Point(NamedTuple):
    data: bytes
    error: float
    sz3: float
    sz3_bound: float
    zfp: float
    zfp_bound: float
    sperr: float
    sperr_bound: float


@cache
def point(name: str, max_error: float) -> Point:
    x = load(name)
    data = tp.io.encode(x, max_error=max_error)
    error = error_of(x, tp.io.decode(data).numpy())
    assert error <= max_error
    return Point(
        data, error, *matched(SZ3, x, error), *matched(ZFP, x, error), *matched(SPERR, x, error)
    )


def size_rows() -> Iterator[list[object]]:
    gains = []
    for name, (_, errors) in ARRAYS.items():
        x = load(name)
        for max_error in errors:
            found = point(name, max_error)
            others = [(peer, x) for peer in SZ3_OTHERS]
            if x.shape[-1] < 4:  # it may do better with the channels first
                others += [(peer, np.moveaxis(x, -1, 0).copy()) for peer in (SZ3, *SZ3_OTHERS)]
            best = min(found.sz3, *(matched(peer, y, found.error)[0] for peer, y in others))
            wavelets = min(found.sperr, matched(SPERR_BY_SLICES, x, found.error)[0])
            sizes = len(found.data), found.sperr, wavelets, found.sz3, best, found.zfp
            gains.append([size / sizes[0] for size in sizes[1:]])
            ratio = f"{x.nbytes / sizes[0]:.1f}"
            yield [name, f"{found.error:.3g}", ratio, *(f"{gain:.2f}×" for gain in gains[-1])]
    for title, summary in (("Geometric mean", statistics.geometric_mean), ("Least", min)):
        yield [title, "", "", *(f"{summary(x):.2f}×" for x in zip(*gains, strict=True))]


def bound_rows() -> Iterator[list[object]]:
    for name, (_, errors) in ARRAYS.items():
        x = load(name)
        bound = float(f"{point(name, errors[1]).sz3_bound:.1g}")
        data = tp.io.encode(x, max_abs_error=bound)
        assert np.abs(tp.io.decode(data).numpy() - x.astype(float)).max() <= bound
        wavelets = min(size_of(peer.encode(x, bound)) for peer in SPERR_BOUNDED)
        sizes = len(data), wavelets, len(SZ3.encode(x, bound)), len(ZFP.encode(x, bound))
        ratios = (f"{x.nbytes / size:.1f}" for size in sizes)
        yield [name, f"{bound:g}", *ratios, *(f"{size / sizes[0]:.2f}×" for size in sizes[1:3])]


def speed_rows() -> Iterator[list[object]]:
    speeds = []
    for name, (_, errors) in ARRAYS.items():
        x = load(name)
        for max_error in errors:
            found = point(name, max_error)
            calls = {
                "encode": partial(tp.io.encode, x, max_error=max_error),
                "decode": partial(tp.io.decode, found.data),
            }
            for label, peer, bound in (
                ("SPERR", SPERR, found.sperr_bound),
                ("SZ3", SZ3, found.sz3_bound),
                ("zfp", ZFP, found.zfp_bound),
            ):
                calls[f"{label} encode"] = partial(peer.encode, x, bound)
                calls[f"{label} decode"] = partial(peer.decode, peer.encode(x, bound), x.shape)
            speeds.append([x.nbytes / 1e6 / time for time in race(calls, rounds=3).values()])
            shape = "×".join(map(str, x.shape))
            yield [name, shape, f"{max_error:g}", *(f"{speed:.3g}" for speed in speeds[-1])]
    means = (statistics.geometric_mean(x) for x in zip(*speeds, strict=True))
    yield ["Geometric mean", "", "", *(f"{mean:.3g}" for mean in means)]


def peak_of(call: Callable[[], object]) -> str:
    """The most that NumPy and Python held during the call. A mapped file is not counted."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{peak / 1e6:.0f} MB"


def scale_rows() -> Iterator[list[object]]:
    """Copies of Indian Pines, mirrored and scaled, from a .npy file to a .tpz file."""
    x = load(next(iter(ARRAYS)))
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "x.npy"), Path(folder, "x.tpz")
        for down, across in ((1, 1), (5, 2)):
            rows = [
                np.hstack(
                    [
                        x[:: (-1) ** i, :: (-1) ** j] * (1 + 0.1 * i + 0.03 * j)
                        for j in range(across)
                    ]
                )
                for i in range(down)
            ]
            np.save(source, whole := np.vstack(rows))
            stored = tp.io.open_tensor(source)
            pack = partial(tp.io.encode_file, stored, target, max_error=0.01, overwrite=True)
            unpack = partial(tp.io.decode, target)
            times = [seconds(pack), seconds(unpack), seconds(partial(unpack, np.s_[:8, :8]))]
            yield [
                f"{whole.nbytes / 1e6:.0f} MB",
                f"{error_of(whole, unpack().numpy()):.3g}",
                f"{whole.nbytes / target.stat().st_size:.1f}",
                *(f"{time:.2f} s" for time in times),
                peak_of(pack),
                peak_of(unpack),
            ]


def draw_curves() -> None:
    figure = Figure(figsize=(12, 6), layout="constrained")
    panels = figure.subplots(2, len(ARRAYS) // 2)
    for axes, (name, (_, errors)) in zip(panels.flat, ARRAYS.items(), strict=True):
        between = (math.sqrt(errors[0] * errors[1]), math.sqrt(errors[1] * errors[2]))
        points = [point(name, error) for error in sorted((*errors, *between, errors[2] / 2))]
        sizes = zip(*((len(x.data), x.sperr, x.sz3, x.zfp) for x in points), strict=True)
        labels = "torch_polar", "SPERR", "SZ3", "zfp"
        for label, marker, size in zip(labels, "ods^", sizes, strict=True):
            bits = 8 * np.array(size) / load(name).size
            axes.semilogy(bits, [x.error for x in points], marker=marker, markersize=4, label=label)
        axes.set_title(name, fontsize=10)
        axes.set_xlim(left=0)
        axes.set_yticks(errors, map("{:g}".format, errors))
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    figure.supxlabel("Bits per entry")
    figure.supylabel("Relative error")
    panels[0, 0].legend()
    PLOT.parent.mkdir(exist_ok=True)
    figure.savefig(PLOT, dpi=90)


def main() -> None:
    sections = options(__doc__, ["size", "bound", "speed", "scale", "curves"]).sections
    if "size" in sections:
        names = ["SPERR", "SPERR at its best", "SZ3", "SZ3 at its best", "zfp"]
        header = ["Data", "Error", "Our ratio", *(f"Smaller than {name}" for name in names)]
        table("Size at equal relative error", header, size_rows())
    if "bound" in sections:
        header = ["Data", "Bound", "Ours", "SPERR", "SZ3", "zfp", "Gain over SPERR", "Over SZ3"]
        table("Size at an equal bound on every entry", header, bound_rows())
    if "speed" in sections:
        calls = [
            f"{name} {call}"
            for name in ("Our", "SPERR", "SZ3", "zfp")
            for call in ("encode", "decode")
        ]
        with threadpool_limits(1):  # as the peers run
            table(
                "Speed: MB of float32 per second", ["Data", "Shape", "Error", *calls], speed_rows()
            )
    if "scale" in sections:
        header = ["Data", "Error", "Ratio", "Encode", "Decode", "Decode a corner"]
        table("Ten times the size", [*header, "Memory to encode", "To decode"], scale_rows())
    if "curves" in sections:
        draw_curves()


if __name__ == "__main__":
    main()
