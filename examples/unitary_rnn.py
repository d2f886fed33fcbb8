"""Teach a complex unitary recurrent network the copy task.

The network reads a few symbols, waits through a long run of blanks, and repeats the symbols on a
cue. A unitary recurrence neither shrinks nor grows its state, so the memory survives the wait.
Task and activation are those of Arjovsky, Shah and Bengio's unitary evolution networks (2016).
"""

import argparse

import torch
from torch import Tensor, nn

import torch_polar as tp

SYMBOLS = 8
BLANK, CUE = SYMBOLS, SYMBOLS + 1


def copy_task(count: int, length: int, delay: int) -> tuple[Tensor, Tensor]:
    """Inputs and targets, both of shape (count, length + delay + length)."""
    symbols = torch.randint(SYMBOLS, (count, length))
    blanks = torch.full((count, delay + length), BLANK)
    inputs = torch.cat([symbols, blanks], 1)
    inputs[:, -length - 1] = CUE
    return inputs, torch.cat([blanks, symbols], 1)


class UnitaryRNN(nn.Module):
    def __init__(self, size: int) -> None:
        super().__init__()
        self.inputs = nn.Parameter(0.1 * torch.randn(SYMBOLS + 2, size, dtype=torch.complex64))
        self.recurrence = tp.orthogonal(nn.Linear(size, size, bias=False, dtype=torch.complex64))
        self.threshold = nn.Parameter(torch.zeros(size))
        self.readout = nn.Linear(2 * size, SYMBOLS + 1)

    def forward(self, tokens: Tensor) -> Tensor:
        state = self.inputs.new_zeros(len(tokens), self.inputs.shape[1])
        states = []
        for drive in self.inputs[tokens].unbind(1):
            state = self.recurrence(state) + drive
            state = state.sgn() * (state.abs() + self.threshold).relu()  # keeps the phase
            states.append(state)
        return self.readout(torch.view_as_real(torch.stack(states, 1)).flatten(2))


def train(model: UnitaryRNN, steps: int, length: int, delay: int) -> float:
    """Train ``model``, and return the share of symbols that it recalls from new sequences."""
    # Changes to the recurrence and the threshold compound over time, so they take smaller steps.
    optimizer = tp.StiefelPolarOptimizer(
        [
            {"params": [model.recurrence.weight, model.threshold], "lr": 0.05 / (delay + length)},
            {"params": [model.inputs, *model.readout.parameters()], "lr": 1e-2},
        ]
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in range(1, steps + 1):
        inputs, targets = copy_task(64, length, delay)
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(model(inputs).mT, targets)
        loss.backward()
        optimizer.step()
        schedule.step()
        if step % 50 == 0:
            print(f"step {step}: loss {loss.item():.4f}")

    inputs, targets = copy_task(500, length, delay)
    with torch.no_grad():
        recall = (model(inputs).argmax(-1) == targets)[:, -length:].float().mean().item()
    print(f"recalled {recall:.1%} of the symbols; guessing gives {1 / SYMBOLS:.1%}")
    return recall


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--size", type=int, default=64, help="complex numbers in the state")
    parser.add_argument("--length", type=int, default=10, help="symbols to remember")
    parser.add_argument("--delay", type=int, default=100, help="time steps to wait")
    args = parser.parse_args()
    torch.manual_seed(0)
    train(UnitaryRNN(args.size), args.steps, args.length, args.delay)
