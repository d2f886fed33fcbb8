"""StiefelPolarOptimizer beside geoopt, POGO and torch's orthogonal parametrisation.

"step" times step() alone. "loss" times whole training runs to a fixed loss: every optimizer has
the same start and batches, and the learning rate of one grid that needs the fewest steps.
"""

import functools
import itertools
import math
import statistics
from collections.abc import Callable, Iterator
from typing import NamedTuple

import geoopt
import harness
import torch
from digits import load_digits
from pogo import POGO
from pogo.base import VectorAdam
from torch import Tensor, nn

import torch_polar as tp

CASES = {
    "48×(64×16)": ([(64, 16)] * 48, torch.float32),
    "16×(256×64)": ([(256, 64)] * 16, torch.float32),
    "4×(1024×256)": ([(1024, 256)] * 4, torch.float32),
    "4096×8×4": ([(4096, 8, 4)], torch.float32),
    "4×(768×768)": ([(768, 768)] * 4, torch.float32),
    "2×(3072×768)": ([(3072, 768)] * 2, torch.float32),
    "4×(512×256), complex64": ([(512, 256)] * 4, torch.complex64),
}
RATES = [10 ** (power / 2) for power in range(-7, 3)]  # 0.0003 to 10
CHECK_EVERY, MAX_STEPS, MAX_SECONDS = 5, 600, 4
# POGO is only nearly orthogonal, and far from the manifold a loss can be lower than on it.
FEASIBLE = 1e-3

# An optimizer, and a function that gives the current matrices.
Trainer = tuple[torch.optim.Optimizer, Callable[[], list[Tensor]]]
Method = Callable[[list[Tensor], float], Trainer]


def ours(start: list[Tensor], lr: float, **options: str) -> Trainer:
    params: list[Tensor] = [tp.StiefelParameter(x) for x in start]
    return tp.StiefelPolarOptimizer(params, lr, **options), lambda: params


matrix_adam = functools.partial(ours, direction="matrix_adam")
muon = functools.partial(ours, direction="muon")


def riemannian_adam(start: list[Tensor], lr: float) -> Trainer:
    params = [geoopt.ManifoldParameter(x.clone(), geoopt.EuclideanStiefel()) for x in start]
    return geoopt.optim.RiemannianAdam(params, lr), lambda: params


def pogo(start: list[Tensor], lr: float) -> Trainer:
    params: list[Tensor] = [nn.Parameter(x.clone()) for x in start]
    batched = lambda x: x.view(-1, *x.shape[-2:])  # noqa: E731
    return POGO(params, VectorAdam(), lr, flatten_fn=batched, rows=False), lambda: params


def parametrised(start: list[Tensor], lr: float) -> Trainer:
    layers = nn.ModuleList(nn.Module() for _ in start)
    for layer, x in zip(layers, start, strict=True):
        layer.weight = nn.Parameter(x.clone())
        nn.utils.parametrizations.orthogonal(layer)
    return torch.optim.Adam(layers.parameters(), lr), lambda: [layer.weight for layer in layers]


def unconstrained(start: list[Tensor], lr: float) -> Trainer:
    params: list[Tensor] = [nn.Parameter(x.clone()) for x in start]
    fused = not start[0].is_complex()  # torch has no fused step for complex numbers
    return torch.optim.AdamW(params, lr, fused=fused), lambda: params


class Float32Muon(torch.optim.Optimizer):
    """torch's Muon with its iteration in the gradient's own dtype, and for batches too.

    torch's runs in bfloat16, which is very slow on a CPU that has no instructions for it.
    """

    def __init__(self, params: list[Tensor], lr: float) -> None:
        super().__init__(params, {"lr": lr})

    @torch.no_grad()
    def step(self) -> None:
        (group,), beta = self.param_groups, 0.95
        for param in group["params"]:
            if not self.state[param]:
                self.state[param]["momentum"] = torch.zeros_like(param)
            x = param.grad.lerp(self.state[param]["momentum"].lerp_(param.grad, 1 - beta), beta)
            tall, fused = x.shape[-2] > x.shape[-1], torch.addmm if x.dim() == 2 else torch.baddbmm
            x = x.mT if tall else x
            x /= torch.linalg.matrix_norm(x, keepdim=True).clamp_min(1e-7)
            for _ in range(5):
                gram = x @ x.mH
                x = fused(x, fused(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
            param.sub_(x.mT if tall else x, alpha=group["lr"] * 0.2 * x.shape[-1] ** 0.5)


def free_muon(start: list[Tensor], lr: float) -> Trainer:
    params: list[Tensor] = [nn.Parameter(x.clone()) for x in start]
    return Float32Muon(params, lr), lambda: params


def state_size(optimizer: torch.optim.Optimizer) -> int:
    values = (value for state in optimizer.state.values() for value in state.values())
    return sum(value.nbytes for value in values if isinstance(value, Tensor))


def defect(matrices: list[Tensor]) -> float:
    """max|UᴴU − I|, computed in double precision."""
    doubles = (u.detach().to(torch.promote_types(u.dtype, torch.float64)) for u in matrices)
    return max((u.mH @ u - torch.eye(u.shape[-1]).to(u)).abs().max().item() for u in doubles)


def step_times(
    case: str, rates: dict[Method, float], device: torch.device
) -> tuple[dict[Method, float], dict[Method, Trainer]]:
    """Seconds for a step of each method at its rate, on the same points and gradients."""
    shapes, dtype = CASES[case]
    start = [tp.polar_factor(torch.randn(x, dtype=dtype, device=device)) for x in shapes]
    grads = [torch.randn_like(x) for x in start]
    trainers = {
        method: method(start, lr)
        for method, lr in rates.items()
        if not (method is riemannian_adam and dtype.is_complex)
    }
    for optimizer, matrices in trainers.values():
        for param, grad in zip(matrices(), grads, strict=True):
            param.grad = grad.clone()
        optimizer.step()  # the first makes the state
    return harness.race({method: each[0].step for method, each in trainers.items()}), trainers


def muon_rows(device: torch.device) -> Iterator[list[str]]:
    """A longer step takes us more terms, and 0.01 is about the longest that trains well."""
    longer = functools.partial(muon)
    for case, (_, dtype) in CASES.items():
        times, trainers = step_times(case, {muon: 1e-3, longer: 1e-2, free_muon: 1e-3}, device)
        yield [
            case,
            *(f"{1e3 * seconds:.2f}" for seconds in times.values()),
            "; ".join(f"{times[free_muon] / times[own]:.2f}×" for own in (muon, longer)),
            f"{defect(trainers[longer][1]()) / torch.finfo(dtype).eps:.0f}",
        ]


def step_rows(device: torch.device, per_matrix_lr: float) -> Iterator[list[str]]:
    own = ours, matrix_adam
    rates = dict.fromkeys([*own, riemannian_adam, pogo, unconstrained], per_matrix_lr)
    rates |= {ours: 1e-3, unconstrained: 1e-3}
    leads: dict[Method, list[float]] = {method: [] for method in own}
    for case, (_, dtype) in CASES.items():
        times, trainers = step_times(case, rates, device)
        for method in own:
            leads[method].append(
                min(times.get(riemannian_adam, math.inf), times[pogo]) / times[method]
            )
        errors = (defect(trainers[x][1]()) / torch.finfo(dtype).eps for x in (*own, pogo))
        sizes = (state_size(trainers[x][0]) / state_size(trainers[unconstrained][0]) for x in own)
        yield [
            case,
            *(f"{1e3 * times[x]:.2f}" if x in times else "real only" for x in rates),
            "; ".join(f"{times[pogo] / times[x]:.2f}×" for x in own),
            "; ".join(f"{error:.0f}" for error in errors),
            "; ".join(f"{size:.2f}" for size in sizes),
        ]
    means = "; ".join(f"{statistics.geometric_mean(leads[x]):.1f}×" for x in own)
    label = "Geometric mean, against the faster peer"
    yield [label, *[""] * len(rates), means, "", ""]


class Problem(NamedTuple):
    """``loss(matrices, samples)`` is the loss on the samples that an index or a slice picks."""

    start: list[Tensor]
    loss: Callable[[list[Tensor], Tensor | slice], Tensor]
    batches: Tensor
    target: float


def problem(
    shapes: list[tuple[int, int]], data: Tensor, loss: Callable[..., Tensor], target: float
) -> Problem:
    start = [tp.polar_factor(data.new_empty(shape).normal_()) for shape in shapes]
    batches = torch.randint(len(data), (MAX_STEPS, 128), device=data.device)
    return Problem(start, loss, batches, target)


def pca(device: torch.device) -> Problem:
    """Stochastic PCA: 16 components of 256 with variances 1/k, to 99% of the best variance."""
    basis = tp.polar_factor(torch.randn(256, 256, device=device))
    data = torch.randn(8192, 256, device=device) * torch.arange(1, 257, device=device) ** -0.5
    data = data @ basis
    best = torch.linalg.svdvals(data)[:16].square().sum() / len(data)

    def loss(matrices: list[Tensor], samples: Tensor | slice) -> Tensor:
        return 1 - (data[samples] @ matrices[0]).square().sum(1).mean() / best

    return problem([(256, 16)], data, loss, 0.01)


def procrustes(device: torch.device) -> Problem:
    """Procrustes: a complex 64×32 U with AU = B, to a relative residual of 1%."""
    data = torch.randn(4096, 64, dtype=torch.complex64, device=device)
    wanted = data @ tp.polar_factor(torch.randn(64, 32, dtype=data.dtype, device=device))

    def loss(matrices: list[Tensor], samples: Tensor | slice) -> Tensor:
        residual = data[samples] @ matrices[0] - wanted[samples]
        return torch.view_as_real(residual).square().sum() / residual.numel()

    return problem([(64, 32)], data, loss, 1e-4)


def network(device: torch.device) -> Problem:
    """Digits: orthogonal layers 784→128→128→10 on 5,000 of MNIST, to a cross-entropy of 0.1."""
    images, labels = (torch.cat(parts).to(device) for parts in zip(*load_digits(), strict=True))
    data = images.flatten(1) - images.flatten(1).mean(0)

    def loss(matrices: list[Tensor], samples: Tensor | slice) -> Tensor:
        first, second, last = matrices
        logits = ((data[samples] @ first).relu() @ second).relu() @ last
        # Orthogonal layers cannot amplify, so confident answers need a fixed gain.
        return nn.functional.cross_entropy(4 * logits, labels[samples])

    return problem([(784, 128), (128, 128), (128, 10)], data, loss, 0.1)


def train(trainer: Trainer, task: Problem, batches: Tensor) -> None:
    optimizer, matrices = trainer
    for batch in batches:
        optimizer.zero_grad()
        task.loss(matrices(), batch).backward()
        optimizer.step()


@torch.no_grad()
def assess(matrices: list[Tensor], task: Problem) -> tuple[float, float]:
    """The loss on all the data, and max|UᴴU − I|."""
    return task.loss(matrices, slice(None)).item(), defect(matrices)


def tune(method: Method, task: Problem) -> tuple[float, int] | None:
    """The best rate and its steps. All rates advance together until one reaches the target."""
    runs = {lr: method(task.start, lr) for lr in RATES}
    spent = dict.fromkeys(RATES, 0.0)
    for steps, batches in zip(
        itertools.count(CHECK_EVERY, CHECK_EVERY), task.batches.split(CHECK_EVERY)
    ):
        arrived = {}
        for lr, trainer in list(runs.items()):
            spent[lr] += harness.seconds(functools.partial(train, trainer, task, batches))
            loss, error = assess(trainer[1](), task)
            if loss <= task.target and error <= FEASIBLE:
                arrived[lr] = loss
            elif not math.isfinite(loss) or spent[lr] > MAX_SECONDS:
                del runs[lr]
        if arrived:
            return min(arrived, key=arrived.__getitem__), steps
    return None


def run_time(method: Method, task: Problem, lr: float, steps: int) -> float:
    """Forward, backward and step() of a fresh run, without its set-up or the tuning's checks."""
    trainer = method(task.start, lr)
    return harness.seconds(functools.partial(train, trainer, task, task.batches[:steps]))


def loss_rows(task: Problem) -> Iterator[list[str]]:
    methods = {
        "StiefelPolarOptimizer": ours,
        'StiefelPolarOptimizer, "matrix_adam"': matrix_adam,
        'StiefelPolarOptimizer, "muon"': muon,
        "geoopt RiemannianAdam": riemannian_adam,
        "POGO with VectorAdam": pogo,
        "torch orthogonal with Adam": parametrised,
    }
    missing = {}
    if task.start[0].is_complex():
        missing["geoopt RiemannianAdam"] = "real only"
    best = {name: tune(method, task) for name, method in methods.items() if name not in missing}
    times: dict[str, list[float]] = {name: [] for name, found in best.items() if found}
    for _, name in itertools.product(range(5), times):  # in turns, as harness.race does
        if sum(times[name]) < 2:  # a run of seconds needs no median
            times[name].append(run_time(methods[name], task, *best[name]))
    for name in methods:
        if name in times:
            lr, steps = best[name]
            yield [name, f"{lr:.2g}", str(steps), f"{1e3 * statistics.median(times[name]):.0f}"]
        else:
            yield [
                name,
                "",
                "",
                missing.get(name, f"not within {MAX_STEPS} steps and {MAX_SECONDS} s"),
            ]


def main() -> None:
    args = harness.options(__doc__, ["step", "muon", "loss"])
    torch.manual_seed(0)
    if "step" in args.sections:
        header = ["Parameters", "adam (default)", "matrix_adam", "geoopt", "POGO", "Fused AdamW"]
        header += [
            "Speed-up over POGO: adam; matrix_adam",
            "UᴴU − I in eps: adam; matrix_adam; POGO",
        ]
        header += ["State / AdamW's: adam; matrix_adam"]
        # A longer step takes us more terms. Methods with one scale for each matrix train near 1.
        for name, lr in (("Short", 1e-3), ("Long", 1.0)):
            title = f"{name} steps: ms, at lr=0.001 for adam and AdamW, and {lr:g} for the others"
            harness.table(title, header, step_rows(args.device, lr))
    if "muon" in args.sections:
        header = ["Parameters", "muon, lr=0.001", "muon, lr=0.01", "Unconstrained Muon in float32"]
        header += ["Speed-up at each rate", "UᴴU − I in eps"]
        harness.table("Muon steps: ms", header, muon_rows(args.device))
    if "loss" in args.sections:
        for build in (pca, procrustes, network):
            torch.manual_seed(0)
            header = ["Optimizer", "Best lr", "Steps", "Time, ms"]
            harness.table(str(build.__doc__).rstrip("."), header, loss_rows(build(args.device)))


if __name__ == "__main__":
    main()
