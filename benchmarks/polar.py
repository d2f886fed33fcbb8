"""Batched polar factors beside ``U @ Vh`` from ``torch.linalg.svd``.

Each ratio is the peer's time over ours, as a geometric mean over the four dtypes. "Error" is the
larger of max|UᴴU − I| and ‖X − UH‖/‖X‖, in eps, at the worst dtype.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from statistics import geometric_mean

import roma
import torch
from harness import options, race, table
from torch import Tensor

import torch_polar as tp
from torch_polar.linalg import _kernel, _portable

Shape = tuple[int, ...]
Maker = Callable[[Shape, torch.dtype], Tensor]
DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)
SHAPES: dict[str, list[Shape]] = {
    "small": [(20000, 2, 2), (20000, 3, 3), (20000, 4, 4), (4096, 8, 4), (4096, 16, 8)],
    "small, odd": [(20001, 3, 2), (4095, 9, 5), (4097, 15, 7), (4095, 17, 9)],
    "medium": [(1024, 32, 16), (256, 64, 32), (64, 256, 32), (16, 512, 64)],
    "medium, odd": [(1023, 33, 17), (255, 63, 31), (65, 257, 33), (15, 511, 65)],
    "large": [(4096, 64), (1024, 256)],
    "large, odd": [(4097, 63), (1023, 257)],
}
AWKWARD: list[Shape] = [(8, 4), (1, 1), (64, 64), (64, 64, 64), (100000, 3), (64, 4096)]
AWKWARD += [(size, size) for size in (192, 256, 384, 512)]


def by_svd(x: Tensor) -> Tensor:
    left, _, right = torch.linalg.svd(x, full_matrices=False)
    return left @ right


def by_eigh(x: Tensor) -> Tensor:
    """X (XᴴX)^(-1/2): quicker than the SVD, but it squares the condition number."""
    if x.shape[-2] < x.shape[-1]:
        return by_eigh(x.mT).mT
    values, vectors = torch.linalg.eigh(x.mH @ x)
    return x @ (vectors * values.rsqrt().unsqueeze(-2) @ vectors.mH)


def gaussian(shape: Shape, dtype: torch.dtype) -> Tensor:
    return torch.randn(shape, dtype=dtype)


def nearly_orthonormal(shape: Shape, dtype: torch.dtype) -> Tensor:
    """As after an optimizer's step that turns each column by 0.01."""
    return by_svd(gaussian(shape, dtype)) + 0.01 / shape[-2] ** 0.5 * gaussian(shape, dtype)


def with_spectrum(values: Callable[[int], Tensor], shape: Shape, dtype: torch.dtype) -> Tensor:
    left, _, right = torch.linalg.svd(gaussian(shape, dtype), full_matrices=False)
    return left * values(min(shape[-2:])) @ right


INPUTS: dict[str, tuple[Maker, tuple[str, ...]]] = {
    "gaussian": (gaussian, ("small", "medium", "large")),
    "nearly-orthonormal": (nearly_orthonormal, ("medium", "large")),
    "condition-1e6": (
        partial(with_spectrum, lambda n: torch.logspace(0, -6, n)),
        ("small", "medium", "large"),
    ),
    "half-rank": (
        partial(with_spectrum, lambda n: torch.linspace(2, 1, n) * (torch.arange(n) < n / 2)),
        ("small", "medium", "large"),
    ),
}


def error(x: Tensor, u: Tensor) -> float:
    eps = torch.finfo(x.dtype).eps
    x, u = (t.to(torch.promote_types(t.dtype, torch.float64)) for t in (x, u))
    x, u = (x, u) if x.shape[-2] >= x.shape[-1] else (x.mH, u.mH)
    h = _portable.inner(u, x)  # whose own rounding does not grow with the rows
    residual = torch.linalg.matrix_norm(x - u @ (h + h.mH) / 2) / torch.linalg.matrix_norm(x)
    loss = (_portable.inner(u, u) - torch.eye(u.shape[-1], device=u.device)).abs().max()
    return float(torch.maximum(loss, residual.max()).nan_to_num(torch.inf, torch.inf)) / eps


def compare(
    make: Maker, shape: Shape, device: torch.device, methods: dict[str, Callable[[Tensor], Tensor]]
) -> tuple[list[object], float]:
    """One row: our time in float32, then a ratio and an error for each method."""
    times, errors = [], []
    for dtype in DTYPES:
        x = make(shape, dtype).to(device)
        times.append(race({name: partial(method, x) for name, method in methods.items()}, 3))
        errors.append({name: error(x, method(x)) for name, method in methods.items()})
    ratios = {name: [t[name] / t["ours"] for t in times] for name in methods}
    row: list[object] = ["×".join(map(str, shape)), f"{times[0]['ours'] * 1e3:.3g}"]
    row += [f"{geometric_mean(ratios['SVD']):.3g}×", f"{min(ratios['SVD']):.3g}×"]
    row += [f"{geometric_mean(ratios[name]):.3g}×" for name in list(methods)[2:]]
    row.append(" / ".join(f"{max(e[name] for e in errors):.2g}" for name in methods))
    return row, geometric_mean(ratios["SVD"])


def forward(title: str, make: Maker, classes: dict[str, list[Shape]], device: torch.device) -> None:
    methods = {"ours": tp.polar_factor, "SVD": by_svd, "eigh": by_eigh}
    if hasattr(torch.linalg, "polar") and all(s[-2] >= s[-1] for c in classes.values() for s in c):
        methods["torch.linalg.polar"] = lambda x: torch.linalg.polar(x)[0]

    def rows() -> Iterator[Sequence[object]]:
        for name, shapes in classes.items():
            ratios = []
            for shape in shapes:
                row, ratio = compare(make, shape, device, methods)
                ratios.append(ratio)
                yield row
            yield [f"**{name}**", "", f"**{geometric_mean(ratios):.3g}×**"]

    header = ["shape", "ours, float32 (ms)", "vs SVD", "worst dtype"]
    header += [f"vs {name}" for name in list(methods)[2:]] + [f"error: {' / '.join(methods)}"]
    table(title, header, rows())


def backward_rows(device: torch.device) -> Iterator[Sequence[object]]:
    def both(method: Callable[[Tensor], Tensor], x: Tensor, weights: Tensor) -> Tensor:
        return torch.autograd.grad(method(x), x, weights)[0]

    for name in ("small", "small, odd", "medium", "medium, odd"):
        ratios, difference = [], 0.0
        for shape in SHAPES[name]:
            for dtype in DTYPES:
                x, weights = gaussian((2, *shape), dtype).to(device)
                calls = {
                    label: partial(both, method, x.requires_grad_(), weights)
                    for label, method in (("ours", tp.polar_factor), ("SVD", by_svd))
                }
                times = race(calls, rounds=3)
                ratios.append(times["SVD"] / times["ours"])
                if dtype == torch.float64:
                    ours, theirs = (call() for call in calls.values())
                    difference = max(difference, float((ours - theirs).norm() / theirs.norm()))
        yield name, f"{geometric_mean(ratios):.3g}×", f"{min(ratios):.3g}×", f"{difference:.1g}"


def hardware_rows() -> Iterator[Sequence[object]]:
    """Float32 and Gaussian. The work counted is XᴴX and one product with X: 3mn² operations."""
    square, threads, best = (
        torch.randn(1024, 1024),
        torch.get_num_threads(),
        tp.kernel_info()["cpu"],
    )

    def using(variant: str, count: int, x: Tensor) -> None:
        _kernel.use_instruction_set(variant)
        torch.set_num_threads(count)
        tp.polar_factor(x)
        torch.set_num_threads(threads)
        _kernel.use_instruction_set(best)

    for shape in SHAPES["small"] + SHAPES["medium"] + SHAPES["large"]:
        x = torch.randn(shape)
        calls = {name: partial(using, name, threads, x) for name in _kernel.instruction_sets()}
        calls |= {"one": partial(using, best, 1, x), "SVD": partial(by_svd, x)}
        times = race({**calls, "matmul": lambda: square @ square})
        share = (3 * x.numel() * shape[-1] / times[best]) / (2 * 1024**3 / times["matmul"])
        yield [
            "×".join(map(str, shape)),
            *(f"{times['SVD'] / times[name]:.3g}×" for name in _kernel.instruction_sets()),
            f"{times['one'] / times[best]:.2f}×",
            f"{share:.0%}",
        ]


def rotation_rows(device: torch.device) -> Iterator[Sequence[object]]:
    def with_backward(function: Callable[[Tensor], Tensor], x: Tensor) -> None:
        torch.autograd.grad(function(leaf := x.detach().requires_grad_()), leaf, x.mT)

    functions = {"ours": partial(tp.polar_factor, special=True), "roma": roma.special_procrustes}
    for shape in ((100_000, 3, 3), (3, 3), (10_000, 4, 4)):
        for dtype in DTYPES[:2]:
            x = torch.randn(shape, dtype=dtype, device=device)
            cells = ["×".join(map(str, shape)), str(dtype).removeprefix("torch.")]
            for run in (lambda f, y: f(y), with_backward):
                times = race({name: partial(run, f, x) for name, f in functions.items()})
                cells.append(f"{times['roma'] / times['ours']:.3g}×")
            yield [*cells, " / ".join(f"{error(x, f(x)):.2g}" for f in functions.values())]


def align_rows(device: torch.device) -> Iterator[Sequence[object]]:
    def degrees(found: Tensor, pose: Tensor) -> str:
        return f"{(found - pose).norm(dim=(-2, -1)).max() / 2**0.5 * 180 / torch.pi:.1g}"

    functions = {"ours": tp.align, "roma": roma.rigid_points_registration}
    cases = [
        ((100_000, 8), 1),
        ((10_000, 20), 1),
        ((1000, 500), 1),
        ((1, 500), 1),
        ((1000, 500), 3e-4),
    ]
    for shape, width in cases:
        turn, pose = roma.random_rotmat((2, shape[0]), dtype=torch.float64, device=device)
        points = torch.randn(*shape, 3, dtype=pose.dtype, device=device)
        points = points * pose.new_tensor([1, width, width]) @ turn
        for dtype in DTYPES[:2]:
            pair = points.to(dtype), (points @ pose.mT + 1).to(dtype)
            times = race({name: partial(f, *pair) for name, f in functions.items()})
            yield [
                f"{shape[0]} of {shape[1]} points" + (", thin" if width < 1 else ""),
                str(dtype).removeprefix("torch."),
                f"{times['roma'] / times['ours']:.3g}×",
                " / ".join(degrees(f(*pair)[0], pose) for f in functions.values()),
            ]


def main() -> None:
    args = options(__doc__, [*INPUTS, "awkward", "backward", "rotations", "align", "hardware"])
    torch.manual_seed(0)
    for name, (make, sizes) in INPUTS.items():
        if name in args.sections:
            classes = {key: shapes for key, shapes in SHAPES.items() if key.startswith(sizes)}
            forward(name, make, classes, args.device)
    if "awkward" in args.sections:
        forward("awkward shapes, Gaussian", gaussian, {"awkward": AWKWARD}, args.device)
    if "backward" in args.sections:
        header = ["shapes", "vs SVD", "worst case", "gradients differ by, float64"]
        table("forward plus backward", header, backward_rows(args.device))
    if "rotations" in args.sections:
        header = ["shape", "dtype", "forward", "with backward", "error: ours / roma"]
        table("rotations, beside roma", header, rotation_rows(args.device))
    if "align" in args.sections:
        header = ["sets", "dtype", "faster by", "worst error in degrees: ours / roma"]
        table("aligning points, beside roma", header, align_rows(args.device))
    if "hardware" in args.sections and args.device.type == "cpu":
        header = ["shape", *(f"{name} vs SVD" for name in _kernel.instruction_sets())]
        table("hardware", [*header, "gain from threads", "share of matmul rate"], hardware_rows())


if __name__ == "__main__":
    main()
