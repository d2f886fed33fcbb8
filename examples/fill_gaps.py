"""Fills the gaps in real fluorescence measurements, and draws them before and after.

The data, which tensorly ships, are by Nikolajsen, Booksh, Hansen and Bro (2003): 64 samples, each
measured at 12 × 10 pairs of wavelengths and 60 times. Most of their own gaps are the last 13 times
of one sample. Those have no known truth, so the same times of another sample are hidden as a check.
"""

import argparse

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from tensorly.datasets import load_kinetic

import torch_polar as tp


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hide", type=float, default=0.8, help="share of the rest to hide too")
    parser.add_argument("--max-error", type=float, default=0.027)
    parser.add_argument("--plot", default="fill_gaps.png")
    args = parser.parse_args()

    data = load_kinetic()
    x, known = np.asarray(data.tensor), np.asarray(data.missing_values_position) == 0
    broken = int((~known).sum((1, 2, 3)).argmax())
    check = broken + 1
    seen = known & (np.random.default_rng(0).random(x.shape) >= args.hide)
    seen[check] &= known[broken]

    fit = tp.tucker(np.where(seen, x, np.nan), max_error=args.max_error, mask=seen)
    filled = fit.to_tensor().numpy()
    hidden = known & ~seen
    error = np.linalg.norm((filled - x)[hidden]) / np.linalg.norm(x[hidden])
    print(f"rank {fit.rank} from {seen.mean():.0%} of the entries")
    print(f"error {fit.held_out_error:.4f} as the fit expects, {error:.4f} on the hidden entries")

    figure = Figure(figsize=(10, 5.5), layout="constrained")
    views = {
        "measured": np.where(known, x, np.nan),
        "given to the fit": np.where(seen, x, np.nan),
        "fit": filled,
    }
    colours = colormaps["viridis"].with_extremes(bad="white")
    for row, sample in zip(figure.subplots(2, 3, sharey=True), (broken, check), strict=True):
        for axes, (title, view) in zip(row, views.items(), strict=True):
            image = view[sample].reshape(-1, x.shape[-1])
            axes.imshow(
                image,
                colours,
                vmin=0,
                vmax=filled[sample].max(),
                aspect="auto",
                interpolation="none",
            )
            axes.set(title=f"sample {sample}: {title}", xlabel="time")
        row[0].set_ylabel("pair of wavelengths")
    figure.savefig(args.plot, dpi=80)


if __name__ == "__main__":
    main()
