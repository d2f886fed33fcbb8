"""Train a network on real digits, compress it, fine-tune, save and reload it, and plot the result.

python examples/compress_digits.py [--output FOLDER]
"""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path

import torch
from digits import Digits, accuracy, load_digits
from matplotlib.figure import Figure
from torch import nn

import torch_polar as tp

BATCH = 64
FINE_TUNING_LR = 7e-4  # gentler than training, as a compressed model starts near a good one


def network(widths: Sequence[int]) -> nn.Sequential:
    """3×3 convolutions of the given widths, of which the first three halve the image."""
    layers: list[nn.Module] = []
    for depth, (narrow, wide) in enumerate(zip((1, *widths), widths, strict=False)):
        layers += [nn.Conv2d(narrow, wide, 3, padding=1, bias=False), nn.BatchNorm2d(wide)]
        layers += [nn.MaxPool2d(2), nn.ReLU()] if depth < 3 else [nn.ReLU()]
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(widths[-1], 10))


def train(model: nn.Module, digits: Digits, epochs: int, lr: float = 2e-3) -> nn.Module:
    """Train in place, and return the model in eval mode. Dense layers take AdamW steps."""
    optimizer = tp.StiefelPolarOptimizer(model.parameters(), lr=lr)
    steps = epochs * math.ceil(len(digits.labels) / BATCH)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, lr, total_steps=steps)
    model.train()
    for _ in range(epochs):
        for batch in torch.randperm(len(digits.labels)).split(BATCH):
            optimizer.zero_grad()
            nn.functional.cross_entropy(
                model(digits.images[batch]), digits.labels[batch]
            ).backward()
            optimizer.step()
            schedule.step()
    return model.eval()


def plot(dense: tuple[int, float], curves: dict[str, list[tuple[int, float]]], path: Path) -> None:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for label, points in curves.items():
        axes.plot(*zip(*points, strict=True), "o-", label=label)
    axes.plot(*dense, "k*", markersize=12, label="dense")
    axes.set(xscale="log", xlabel="parameters", ylabel="test accuracy")
    axes.legend()
    figure.savefig(path, dpi=150)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(), help="folder for the model and plot")
    parser.add_argument("--widths", type=int, nargs="+", default=(16, 32, 64, 128, 128))
    parser.add_argument("--ratios", type=float, nargs="+", default=(4, 8, 16, 32))
    parser.add_argument("--epochs", type=int, default=3, help="of training the dense network")
    args = parser.parse_args(argv)
    args.output.mkdir(parents=True, exist_ok=True)

    torch.manual_seed(0)
    training, test = load_digits()
    dense = train(network(args.widths), training, args.epochs)
    print(f"dense: accuracy {accuracy(dense, test):.3f}")

    curves: dict[str, list[tuple[int, float]]] = {}
    for ratio in args.ratios:
        uncalibrated, _ = tp.compress(dense, ratio=ratio)
        small, report = tp.compress(
            dense, ratio=ratio, calibration=training.images[:512].split(128)
        )
        scores = {"weights only": accuracy(uncalibrated, test), "calibrated": accuracy(small, test)}
        scores["fine-tuned"] = accuracy(train(small, training, 1, FINE_TUNING_LR), test)
        print(f"{ratio:g}×: " + ", ".join(f"{name} {score:.3f}" for name, score in scores.items()))
        for name, score in scores.items():
            curves.setdefault(name, []).append((report.parameters_after, score))
    print(report)

    tp.save_model(small, args.output / "digits.safetensors")
    reloaded = tp.load_model(network(args.widths), args.output / "digits.safetensors").eval()
    print(f"reloaded: accuracy {accuracy(reloaded, test):.3f}")
    plot((report.parameters_before, accuracy(dense, test)), curves, args.output / "digits.png")
    print(f"wrote digits.safetensors and digits.png in {args.output.resolve()}")


if __name__ == "__main__":
    main()
