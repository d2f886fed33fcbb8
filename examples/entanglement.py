"""Geometric entanglement of pure states: one minus the best squared overlap with a product state.

That overlap is the weight of the state's best complex rank-one approximation.
"""

import torch

import torch_polar as tp


def entanglement(state: torch.Tensor) -> float:
    """``state`` has one mode for each qubit."""
    fit = tp.rank_one(state / state.norm(), starts=32)
    return 1 - float(fit.weights.abs()) ** 2


def superposition(qubits: int, basis_states: list[int]) -> torch.Tensor:
    state = torch.zeros(2**qubits, dtype=torch.complex128)
    state[basis_states] = 1
    return state.view([2] * qubits)


def main() -> None:
    for n in (3, 4, 6):
        ghz = entanglement(superposition(n, [0, 2**n - 1]))
        w = entanglement(superposition(n, [2**qubit for qubit in range(n)]))
        print(f"GHZ state on {n} qubits: {ghz:.6f} (exactly 0.500000)")
        print(f"W state on {n} qubits: {w:.6f} (exactly {1 - (1 - 1 / n) ** (n - 1):.6f})")


if __name__ == "__main__":
    main()
