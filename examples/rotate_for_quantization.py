"""Learn a rotation that lowers the error of rounding a layer of GPT-2 to 4 bits.

For orthogonal R, x Wᵀ = (x R)(W R)ᵀ, so a layer may round x R and W R instead of x and W. A few
channels of x are far larger than the rest and set the rounding step for all; a rotation spreads
them out. QuaRot takes a random Hadamard matrix for R, and SpinQuant learns R by Cayley SGD.

Needs ``transformers``, and downloads openai-community/gpt2. The text is Python's own manual.
"""

import argparse
import time
from collections.abc import Callable
from pydoc_data.topics import topics
from typing import NamedTuple

import scipy.linalg
import torch
from torch import Tensor

import torch_polar as tp

MODEL = "openai-community/gpt2"


class Layer(NamedTuple):
    """A weight of shape (outputs, width), and its inputs on two different texts."""

    weight: Tensor
    training: Tensor
    test: Tensor


@torch.no_grad()
def gpt2_layer(block: int, tokens: int) -> Layer:
    """The projection to queries, keys and values of one block."""
    from transformers import AutoModel, AutoTokenizer

    model = AutoModel.from_pretrained(MODEL).eval()
    del model.h[block + 1 :]
    layer, inputs = model.h[block].attn.c_attn, []
    layer.register_forward_pre_hook(lambda _, args: inputs.append(args[0].flatten(0, 1)))
    tokenizer, pages = AutoTokenizer.from_pretrained(MODEL), sorted(topics)
    for names, count in ((pages[::2], tokens), (pages[1::2], tokens // 4)):
        text = " ".join(" ".join(topics[name][:2000].split()) for name in names)
        ids = tokenizer(text, return_tensors="pt", truncation=True, max_length=count).input_ids[0]
        model(ids[: len(ids) // 128 * 128].view(-1, 128))
    return Layer(layer.weight.detach().T.contiguous(), *inputs)


def rounded(x: Tensor) -> Tensor:
    """Each row on 16 even levels. The gradient passes straight through the rounding itself."""
    low, high = x.amin(-1, keepdim=True), x.amax(-1, keepdim=True)
    step = (high - low) / 15
    levels = ((x - low) / step).detach()
    return x + step * (levels.round() - levels)


def squared_error(rotation: Tensor, weight: Tensor, x: Tensor) -> Tensor:
    """Of the layer's output with inputs and weights rounded, relative to the exact output."""
    exact = x @ weight.T
    output = rounded(x @ rotation) @ rounded(weight @ rotation).T
    return (output - exact).square().sum() / exact.square().sum()


def random_hadamard(width: int) -> Tensor:
    """For a width of 12·2ᵏ: Paley's matrix of order 12 times Sylvester's, with random signs."""
    squares = {i * i % 11 for i in range(11)}
    paley = torch.ones(12, 12)
    paley[1:, 0] = -1
    paley[1:, 1:] = torch.from_numpy(
        scipy.linalg.circulant([1 if i in squares else -1 for i in range(11)])
    )
    sylvester = torch.from_numpy(scipy.linalg.hadamard(width // 12)).float()
    signs = torch.randint(2, (width, 1)) * 2 - 1
    return signs * torch.kron(paley, sylvester) / width**0.5


class CayleySGD(torch.optim.Optimizer):
    """SGD with momentum on square orthogonal matrices, after Li, Li and Todorovic (2020).

    Fixed-point ``iterations`` approximate the Cayley transform. Its authors' code takes 5, and 2
    are cheaper.
    """

    def __init__(self, params: list[Tensor], lr: float, iterations: int = 2) -> None:
        super().__init__(params, {"lr": lr, "momentum": 0.9, "iterations": iterations})

    @torch.no_grad()
    def step(self) -> None:
        for group in self.param_groups:
            for x in group["params"]:
                velocity = group["momentum"] * self.state[x].get("velocity", 0) - x.grad
                half = velocity @ x.T / 2  # for square X, the paper's Ŵ
                skew = half - half.T
                velocity = self.state[x]["velocity"] = skew @ x
                size = min(group["lr"], 1 / (torch.linalg.matrix_norm(skew, 1).item() + 1e-8))
                y = x + size * velocity
                for _ in range(group["iterations"]):
                    y = x + size / 2 * skew @ (x + y)
                x.copy_(y)


# Each learning rate is the best of a few that were tried on the default layer.
def polar(start: Tensor, lr: float = 2e-3) -> tuple[Tensor, torch.optim.Optimizer]:
    rotation = tp.StiefelParameter(start)
    return rotation, tp.StiefelPolarOptimizer([rotation], lr)


def cayley(start: Tensor, lr: float = 10.0) -> tuple[Tensor, torch.optim.Optimizer]:
    rotation = torch.nn.Parameter(start.clone())
    return rotation, CayleySGD([rotation], lr)


def learn(
    method: Callable[[Tensor], tuple[Tensor, torch.optim.Optimizer]],
    start: Tensor,
    layer: Layer,
    steps: int,
) -> tuple[Tensor, float, float]:
    """The rotation, the seconds that learning took, and how many of them were the optimizer's."""
    rotation, optimizer = method(start)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)
    generator = torch.Generator().manual_seed(0)
    began, stepping = time.perf_counter(), 0.0
    for _ in range(steps):
        # A sample of the tokens and of the layer's outputs.
        x, weight = (
            rows[torch.randint(len(rows), (512,), generator=generator)]
            for rows in (layer.training, layer.weight)
        )
        optimizer.zero_grad()
        squared_error(rotation, weight, x).backward()
        before = time.perf_counter()
        optimizer.step()
        stepping += time.perf_counter() - before
        schedule.step()
    return rotation.detach(), time.perf_counter() - began, stepping


def compare(layer: Layer, steps: list[int]) -> dict[str, float]:
    """Print a table of the choices of R, and return their errors on the test text."""
    identity = torch.eye(layer.weight.shape[1])
    hadamard = random_hadamard(len(identity))
    results = {
        "No rotation": (identity, 0.0, 0.0),
        "Random Hadamard": (hadamard, 0.0, 0.0),
    }
    for count in steps:
        results[f"Cayley SGD, {count} steps"] = learn(cayley, hadamard, layer, count)
        results[f"torch_polar, {count} steps"] = learn(polar, hadamard, layer, count)
    print(f"{'':22} {'output error':>12} {'max|RᵀR − I|':>13} {'seconds':>8} {'in step()':>10}")
    errors = {}
    for name, (rotation, seconds, stepping) in results.items():
        errors[name] = squared_error(rotation, layer.weight, layer.test).sqrt().item()
        defect = (rotation.T @ rotation - identity).abs().max()
        print(f"{name:22} {errors[name]:12.2%} {defect:13.0e} {seconds:8.1f} {stepping:10.1f}")
    return errors


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--block", type=int, default=3, choices=range(12))
    parser.add_argument("--steps", type=int, nargs="+", default=[20, 80], help="lengths of runs")
    args = parser.parse_args()
    torch.manual_seed(0)
    compare(gpt2_layer(args.block, tokens=4096), args.steps)
