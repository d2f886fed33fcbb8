"""Fit a Tucker model to a tensor file, and save the fit.

python examples/fit_tensor.py                       # Indian Pines, from tensorly
python examples/fit_tensor.py scan.mat --rank 10 10 4 -o fit.npz
"""

import argparse
from pathlib import Path

import tensorly.datasets

import torch_polar as tp


def main() -> None:
    parser = argparse.ArgumentParser(description="Fit a Tucker model to a tensor file.")
    parser.add_argument("path", type=Path, nargs="?", help="default: the Indian Pines image")
    parser.add_argument("--key", help="the array's name, if the file has several")
    parser.add_argument("--rank", type=int, nargs="+", help="one per mode; default: for 5%% error")
    parser.add_argument("-o", "--output", type=Path, help="a new .npz or .mat file")
    args = parser.parse_args()

    if args.path:
        tensor = tp.io.read_tensor(args.path, args.key)
    else:
        tensor = tensorly.datasets.load_indian_pines().tensor
    fit = tp.tucker(tensor, args.rank) if args.rank else tp.tucker(tensor, max_error=0.05)

    print(f"shape {tuple(fit.shape)}, rank {fit.rank}, {fit.report.sweeps} sweeps")
    print(f"relative error {fit.relative_error:.5f}, compression ratio {fit.compression_ratio:.1f}")
    if args.output:
        tp.io.save_fit(fit, args.output, overwrite=False)


if __name__ == "__main__":
    main()
