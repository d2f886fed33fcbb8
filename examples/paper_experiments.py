"""Both experiments of Li and Zhang's paper: HOOI, LMPD and LMPD-S on random complex tensors."""

import argparse
import warnings

import torch
from matplotlib.figure import Figure

import torch_polar as tp

METHODS = {"HOOI": {"method": "hooi"}, "LMPD": {"shift": 0}, "LMPD-S, γ = 0.01": {"shift": 0.01}}


def run(tensor: torch.Tensor, rank: tuple[int, ...], sweeps: int) -> dict[str, tp.Report]:
    """Every method from the same random start, for exactly this many sweeps."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tp.ConvergenceWarning)
        return {
            name: tp.tucker(
                tensor, rank, init="random", tol=0, gtol=0, max_iter=sweeps, **settings
            ).report
            for name, settings in METHODS.items()
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sweeps", type=int, default=1000, help="of the second experiment")
    parser.add_argument("--plot", default="paper_experiments.png")
    args = parser.parse_args()
    torch.manual_seed(0)
    figure = Figure(figsize=(10, 7), layout="constrained")
    top, bottom = figure.subplots(2, 2)

    small = torch.randn(5, 5, 5, dtype=torch.complex128)
    for axes, rank in zip(top, [(1, 1, 2), (3, 3, 3)], strict=True):
        for (name, report), style in zip(
            run(small, rank, 100).items(), ["-", "--", ":"], strict=True
        ):
            axes.plot(range(1, 101), report.objective, style, label=name)
            print(f"5×5×5 at {rank}, {name}: objective {report.objective[-1]:.6f}")
        axes.set(title=f"5×5×5 at rank {rank}", xlabel="sweep", ylabel="objective")

    for number, axes in enumerate(bottom, 1):
        tensor = torch.randn(10, 10, 10, dtype=torch.complex128)
        for name, report in run(tensor, (1, 1, 2), args.sweeps).items():
            axes.semilogy(report.step, label=name, linewidth=0.8)
            late = report.step[-len(report.step) // 10 :]
            print(f"10×10×10 no. {number}, {name}: late steps {min(late):.1e} to {max(late):.1e}")
        axes.set(title=f"10×10×10 no. {number} at rank (1, 1, 2)", xlabel="sweep", ylabel="step")
    top[0].legend()
    figure.savefig(args.plot, dpi=80)


if __name__ == "__main__":
    main()
