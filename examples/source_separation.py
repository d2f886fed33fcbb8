"""Blind separation of mixed signals, by joint diagonalization of lagged covariances (SOBI)."""

import torch

import torch_polar as tp


def separate(mixed: torch.Tensor, lags: int = 20) -> torch.Tensor:
    """Sources from ``(channels, time)`` mixtures, up to their order and scale."""
    centred = mixed - mixed.mean(1, keepdim=True)
    # The polar factor has uncorrelated rows, so only a rotation is left to find.
    white = tp.polar_factor(centred)
    lagged = torch.stack([white[:, lag:] @ white[:, :-lag].mH for lag in range(1, lags + 1)])
    fit = tp.joint_diagonalize(lagged + lagged.mH, structure="hermitian")
    return fit.factors[0].mH @ white


def main() -> None:
    torch.manual_seed(0)
    time = torch.arange(4000, dtype=torch.float64)
    sources = {
        "sine": torch.sin(time / 7),
        "square wave": torch.sin(time / 23).sign(),
        "sawtooth": time % 31 / 15 - 1,
        "chirp": torch.sin(time / 3 + (time / 150) ** 2),
    }
    truth = torch.stack(list(sources.values()))
    mixed = torch.randn(4, 4, dtype=torch.float64) @ truth
    before, after = (
        torch.corrcoef(torch.cat([truth, signals]))[:4, 4:].abs().amax(1)
        for signals in (mixed, separate(mixed))
    )
    for name, old, new in zip(sources, before, after, strict=True):
        print(f"{name}: best correlation {old:.3f} mixed, {new:.3f} separated")


if __name__ == "__main__":
    main()
