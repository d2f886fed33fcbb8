"""What the benchmarks share: options, interleaved timing, and printing and storing tables."""

import argparse
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import records
import torch

import torch_polar as tp


def _common_flags() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--device", type=torch.device, default=torch.device("cpu"))
    parser.add_argument("--output", type=Path, help="a folder to store tables in, for report.py")
    return parser


def options(
    description: str | None, sections: Sequence[str], *more: argparse.ArgumentParser
) -> argparse.Namespace:
    """Parse the common flags and ``more``, and print what the figures were measured on."""
    parser = argparse.ArgumentParser(
        description=description, parents=[_common_flags(), *more], allow_abbrev=False
    )
    parser.add_argument("--only", nargs="+", choices=sections, default=sections, dest="sections")
    args = parser.parse_args()
    info = tp.kernel_info()
    print(f"torch {torch.__version__}, {args.device}, {info['cpu']}, {info['threads']} threads")
    return args


def seconds(call: Callable[[], object], repeats: int = 1) -> float:
    """Wall time of one call, the GPU's queue included."""
    wait = torch.cuda.synchronize if torch.cuda.is_initialized() else lambda: None
    wait()
    start = time.perf_counter()
    for _ in range(repeats):
        call()
    wait()
    return (time.perf_counter() - start) / repeats


def race(
    calls: Mapping[str, Callable[[], object]], rounds: int = 5, pause: float = 0
) -> dict[str, float]:
    """Median seconds of each call. They take turns, so a slow spell of the machine hits all.

    NumPy's threads and torch's spin for a while after a call, and would slow each other down.
    Where both take part, ``pause`` lets them fall asleep, and each turn is as long as the pause.
    """
    warm = {name: seconds(call) for name, call in calls.items()}
    times: dict[str, list[float]] = {name: [] for name in calls}
    for turn in range(rounds):
        for name, call in calls.items():
            if turn == 0 or times[name][0] < 1:  # a call of seconds needs no median
                time.sleep(pause)
                times[name].append(seconds(call, max(1, int(max(0.02, pause) / warm[name]))))
    return {name: statistics.median(values) for name, values in times.items()}


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is measured. With ``--output``, store it too.

    It is stored under its script and its title up to any colon, in place of an earlier run's.
    """
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    cells = []
    for row in rows:
        cells.append([str(cell) for cell in row])
        print(f"| {' | '.join(cells[-1])} |", flush=True)
    # From the command line, which also reaches a section that runs in a process of its own.
    flags, _ = _common_flags().parse_known_args()
    if flags.output:
        info = tp.kernel_info()
        machine = f"{records.processor()} ({info['cpu']}), {info['threads']} threads"
        if flags.device.type == "cuda":
            machine = torch.cuda.get_device_name(flags.device)
        records.store(flags.output, title, header, cells, machine)
