"""A small transformer on the characters of a text, with every block's matrices orthonormal.

A seed sets the start and the order of the batches, and the rate falls linearly to zero. Each
optimizer gets the rate, on a grid that doubles, that is best for STEPS steps with one seed. It is
judged by its mean held-out loss with other seeds. The target is that of our default direction
after STEPS steps, and the length of the run that reaches it counts.

Embeddings, norms and the head take AdamW's step. With "adam", "muon" and AdamW they share the one
rate. Beside the others they have the default direction's best rate.
"""

import argparse
import functools
import json
import math
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import geoopt
import harness
import torch
from optimizer import Float32Muon, defect
from pogo import POGO
from pogo.base import VectorAdam
from torch import Tensor, nn
from torch.optim import AdamW, Optimizer
from torch.optim.lr_scheduler import LambdaLR

import torch_polar as tp

WIDTH, HEADS, BLOCKS, CONTEXT, BATCH = 64, 4, 2, 64, 32
STEPS, MAX_STEPS, GRAIN = 400, 600, 50
TUNING_SEED, JUDGING_SEEDS = 0, (1, 2)


class Block(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.norms = nn.ModuleList(nn.LayerNorm(WIDTH) for _ in range(2))
        # All are tall, since geoopt takes no others.
        shapes = [(WIDTH, WIDTH)] * 4 + [(4 * WIDTH, WIDTH)] * 2
        self.matrices = nn.ParameterList(tp.polar_factor(torch.randn(x)) for x in shapes)

    def forward(self, x: Tensor) -> Tensor:
        *qkv, out, up, down = self.matrices
        normed = self.norms[0](x)
        heads = ((normed @ w).unflatten(-1, (HEADS, -1)).transpose(1, 2) for w in qkv)
        mixed = nn.functional.scaled_dot_product_attention(*heads, is_causal=True)
        x = x + mixed.transpose(1, 2).flatten(2) @ out
        return x + (self.norms[1](x) @ up.T).relu() @ down


class Transformer(nn.Module):
    def __init__(self, alphabet: int) -> None:
        super().__init__()
        self.characters = nn.Embedding(alphabet, WIDTH)
        self.positions = nn.Parameter(torch.randn(CONTEXT, WIDTH))
        self.blocks = nn.Sequential(*(Block() for _ in range(BLOCKS)))
        self.head = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, alphabet))

    def forward(self, text: Tensor) -> Tensor:
        """The loss of predicting each next character."""
        logits = self.head(self.blocks(self.characters(text[:, :-1]) + self.positions))
        return nn.functional.cross_entropy(logits.flatten(0, 1), text[:, 1:].flatten())


class Task(NamedTuple):
    alphabet: int
    batches: Tensor
    held_out: Tensor


def read_task(path: Path, device: torch.device) -> Task:
    """The last tenth of the file is held out."""
    letters, text = torch.tensor(list(path.read_bytes())).unique(return_inverse=True)
    cut, generator = len(text) * 9 // 10, torch.Generator().manual_seed(0)

    def passages(part: Tensor, *shape: int) -> Tensor:
        starts = torch.randint(len(part) - CONTEXT, shape, generator=generator)
        return part.unfold(0, CONTEXT + 1, 1)[starts].to(device)

    return Task(len(letters), passages(text[:cut], MAX_STEPS, BATCH), passages(text[cut:], 96))


class Method(NamedTuple):
    """``wrap`` makes the parameter of a matrix, and ``build`` the optimizer of all of them.

    With ``steps_all``, that optimizer takes the model's other parameters too.
    """

    wrap: Callable[[Tensor], Tensor]
    build: Callable[[list[Tensor], float], Optimizer]
    guess: float  # where the search for its rate starts
    steps_all: bool = False


def ours(direction: str, guess: float) -> Method:
    build = functools.partial(tp.StiefelPolarOptimizer, direction=direction)
    return Method(tp.StiefelParameter, build, guess, steps_all=True)


DEFAULT, FREE_MUON = "adam (default)", "Muon in float32, unconstrained"
METHODS = {
    DEFAULT: ours("adam", 0.032),
    "muon": ours("muon", 0.032),
    "POGO": Method(
        nn.Parameter,
        lambda params, lr: POGO(params, VectorAdam(), lr, flatten_fn=lambda x: x[None], rows=False),
        2.048,
    ),
    "geoopt": Method(
        lambda x: geoopt.ManifoldParameter(x, geoopt.EuclideanStiefel()),
        geoopt.optim.RiemannianAdam,
        2.048,
    ),
    "AdamW, unconstrained": Method(
        nn.Parameter, functools.partial(AdamW, weight_decay=0, fused=True), 0.016, steps_all=True
    ),
    FREE_MUON: Method(nn.Parameter, Float32Muon, 0.032),
}
# Its iteration is in bfloat16. It takes the rate and the steps that were found in float32.
TORCH_MUON = METHODS[FREE_MUON]._replace(
    build=functools.partial(torch.optim.Muon, weight_decay=0, adjust_lr_fn="match_rms_adamw")
)


class Run:
    """A model in training. ``other_lr`` is for the parameters that the method leaves to AdamW."""

    def __init__(
        self, task: Task, method: Method, lr: float, other_lr: float, steps: int, seed: int
    ) -> None:
        torch.manual_seed(seed)
        self.task, self.model = task, Transformer(task.alphabet).to(task.batches.device)
        self.batches = task.batches[torch.randperm(MAX_STEPS)]
        self.matrices: list[Tensor] = []
        for block in self.model.blocks:
            block.matrices = nn.ParameterList(method.wrap(x.detach()) for x in block.matrices)
            self.matrices += block.matrices
        others = [p for name, p in self.model.named_parameters() if "matrices" not in name]
        if method.steps_all:
            self.optimizers = [method.build(self.matrices + others, lr)]
        else:
            rest = AdamW(others, other_lr, weight_decay=0)
            self.optimizers = [method.build(self.matrices, lr), rest]
        self.schedules = [LambdaLR(each, lambda step: 1 - step / steps) for each in self.optimizers]

    def train(self, first: int, last: int) -> None:
        for batch in self.batches[first:last]:
            self.model.zero_grad()
            self.model(batch).backward()
            for each in (*self.optimizers, *self.schedules):
                each.step()

    @torch.no_grad()
    def loss(self) -> float:
        return self.model(self.task.held_out).nan_to_num(math.inf).item()


def best_rate(guess: float, loss: Callable[[float], float]) -> float:
    """A rate with a lower loss than both its half and its double."""
    while (best := min(guess, guess * 2, guess / 2, key=loss)) != guess:
        guess = best
    return guess


def steps_to_reach(target: float, loss: Callable[[int], float], guess: float) -> int:
    """Interpolated between two runs that are GRAIN steps apart. At most MAX_STEPS."""
    steps = min(max(math.ceil(guess / GRAIN), 2) * GRAIN, MAX_STEPS)
    while loss(steps) > target:
        if steps == MAX_STEPS:
            return steps
        steps += GRAIN
    while loss(steps) < target and loss(steps - GRAIN) <= target:
        steps -= GRAIN
    if loss(steps) == target:
        return steps
    return round(steps - GRAIN * (target - loss(steps)) / (loss(steps - GRAIN) - loss(steps)))


class Tuning(NamedTuple):
    target: float
    other_lr: float
    best: dict[str, tuple[float, int]]  # each method's rate and steps


def tune(task: Task, record: Path | None) -> Tuning:
    losses = json.loads(record.read_text()) if record and record.exists() else {}

    def loss(
        name: str, other_lr: float, lr: float, steps: int = STEPS, seed: int = TUNING_SEED
    ) -> float:
        key = f"{name}, lr={lr:g}, {steps} steps, seed {seed}"
        if key not in losses:
            run = Run(task, METHODS[name], lr, other_lr, steps, seed)
            run.train(0, steps)
            losses[key] = run.loss()
            if record:
                record.write_text(json.dumps(losses, indent=0))
        return losses[key]

    other_lr = best_rate(METHODS[DEFAULT].guess, lambda lr: loss(DEFAULT, lr, lr))

    def judged(name: str, lr: float, steps: int) -> float:
        return statistics.fmean(loss(name, other_lr, lr, steps, seed) for seed in JUDGING_SEEDS)

    tuning = Tuning(judged(DEFAULT, other_lr, STEPS), other_lr, {})
    for name, method in METHODS.items():
        lr = best_rate(method.guess, functools.partial(loss, name, other_lr))
        behind = loss(name, other_lr, lr) - loss(DEFAULT, other_lr, other_lr)
        guess = STEPS * math.exp(min(1, 4 * behind))  # near enough to save some runs
        steps = steps_to_reach(tuning.target, functools.partial(judged, name, lr), guess)
        tuning.best[name] = lr, steps
    return tuning


def rows(task: Task, tuning: Tuning) -> Iterator[list[str]]:
    """A run's time is its steps times the median time of one, so that the runs can take turns."""
    plans = {name: (METHODS[name], *best) for name, best in tuning.best.items()}
    plans["torch.optim.Muon, unconstrained"] = TORCH_MUON, *tuning.best[FREE_MUON]
    runs = {
        name: Run(task, way, lr, tuning.other_lr, n, TUNING_SEED)
        for name, (way, lr, n) in plans.items()
    }
    tens = harness.race({name: functools.partial(run.train, 0, 10) for name, run in runs.items()})
    times = {name: tens[name] / 10 * steps for name, (*_, steps) in plans.items()}
    for name, (_, lr, steps) in plans.items():
        more = "at least " if steps == MAX_STEPS else ""
        yield [
            name,
            f"{lr:.2g}",
            f"{more}{steps}",
            f"{100 * tens[name]:.1f}",
            f"{more}{times[name]:.1f}",
            f"{more}{times[name] / times['muon']:.2f}×",
            f"{defect(runs[name].matrices):.0e}",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("text", type=Path, help="a text file of about a megabyte")
    parser.add_argument("--record", type=Path, help="keeps the tuning's losses for later runs")
    args = harness.options(__doc__, ["tune", "time"], parser)
    task = read_task(args.text, args.device)
    tuning = tune(task, args.record)
    if "time" in args.sections:
        header = ["Optimizer", "Best lr", "Steps", "ms a step", "Time, s", "Time over muon's"]
        title = f"Training a transformer: to a held-out loss of {tuning.target:.3f}"
        harness.table(title, [*header, "Largest entry of UᴴU − I"], rows(task, tuning))


if __name__ == "__main__":
    main()
