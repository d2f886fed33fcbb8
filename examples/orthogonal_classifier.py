"""Classify handwritten digits with a network whose hidden layers are orthogonal.

Only the calls to ``tp.orthogonal`` and the optimizer's name differ from ordinary PyTorch.
"""

import argparse

import torch
from digits import accuracy, load_digits
from torch import nn

import torch_polar as tp


def build(width: int) -> nn.Sequential:
    return nn.Sequential(
        tp.orthogonal(nn.Conv2d(1, 16, 5, stride=2)),
        nn.ReLU(),
        tp.orthogonal(nn.Conv2d(16, 32, 3, stride=2)),
        nn.ReLU(),
        nn.Flatten(),
        tp.orthogonal(nn.Linear(32 * 5 * 5, width)),
        nn.ReLU(),
        nn.Linear(width, 10),
    )


def train(model: nn.Module, epochs: int, batch_size: int = 50) -> float:
    """Train ``model``, and return its accuracy on the test digits."""
    training, test = load_digits()
    count = len(training.labels)
    optimizer = tp.StiefelPolarOptimizer(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, max_lr=1e-2, epochs=epochs, steps_per_epoch=-(-count // batch_size)
    )
    for epoch in range(1, epochs + 1):
        for batch in torch.randperm(count).split(batch_size):
            optimizer.zero_grad()
            logits = model(training.images[batch])
            nn.functional.cross_entropy(logits, training.labels[batch]).backward()
            optimizer.step()
            schedule.step()
        score = accuracy(model, test)
        print(f"epoch {epoch}: test accuracy {score:.1%}")

    for name, weight in model.named_parameters():
        if isinstance(weight, tp.StiefelParameter):
            values = torch.linalg.svdvals(weight.detach().flatten(1))
            print(f"{name}: singular values from {values.min():.6f} to {values.max():.6f}")
    return score


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=5)
    parser.add_argument("--width", type=int, default=64, help="size of the last hidden layer")
    args = parser.parse_args()
    torch.manual_seed(0)
    train(build(args.width), args.epochs)
