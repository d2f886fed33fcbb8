"""The results that lead the README and the benchmarks page, read from the stored tables.

Each covers every row of its tables, so none can leave out a case that we lose.
"""

import re
from statistics import geometric_mean

from charts import Chart, Ratios, times
from records import Record

Stored = dict[str, Record]
SUMMARY = re.compile(r"\*\*|geometric mean|^least$", re.IGNORECASE)


def rows(table: Record) -> list[dict[str, str]]:
    """Its cases, by the names of the columns, without the rows that sum them up."""
    cases = (row for row in table.rows if not SUMMARY.search(row[0]))
    return [dict(zip(table.header, row, strict=False)) for row in cases]


def number(cell: str) -> float:
    """The first in a cell. One with no number, such as "real only", is a peer that never ends."""
    found = re.search(r"\d[\d,]*\.?\d*(e[+-]?\d+)?", cell)
    return float(found[0].replace(",", "")) if found else float("inf")


def column(stored: Stored, names: list[str], heading: str) -> Ratios:
    tables = [stored[name] for name in names]
    return {row[x.header[0]]: number(row[heading]) for x in tables for row in rows(x)}


def polar(stored: Stored) -> Ratios:
    names = ["polar/gaussian", "polar/awkward-shapes-gaussian"]
    return column(stored, names, "vs SVD")


def step(stored: Stored) -> Ratios:
    """The default step has the same rate in both tables, so it is measured twice."""
    leads: dict[str, list[float]] = {}
    for name in ("optimizer/short-steps", "optimizer/long-steps"):
        for row in rows(stored[name]):
            peer = min(number(row["geoopt"]), number(row["POGO"]))
            leads.setdefault(row["Parameters"], []).append(peer / number(row["adam (default)"]))
    return {case: geometric_mean(ratios) for case, ratios in leads.items()}


def transformer(stored: Stored) -> Ratios:
    ratios = column(stored, ["transformer/training-a-transformer"], "Time over muon's")
    return {name: ratio for name, ratio in ratios.items() if name != "muon"}


def tucker(stored: Stored, heading: str) -> Ratios:
    return column(stored, ["tucker/small", "tucker/large", "tucker/layouts"], heading)


def packing(stored: Stored, peer: str) -> Ratios:
    table = stored["codec/size-at-equal-relative-error"]
    return {
        f"{row['Data']}, {number(row['Error']):.1g}": number(
            row[f"Smaller than {peer} at its best"]
        )
        for row in rows(table)
    }


def packing_speed(stored: Stored) -> Ratios:
    return {
        f"{row['Data']}, {row['Error']}": number(row["Our encode"]) / number(row["SPERR encode"])
        for row in rows(stored["codec/speed"])
    }


def compression(stored: Stored) -> str:
    dense, ours, *peers = rows(stored["pretrained/resnet-50-at-half-its-size"])
    best = max(peers, key=lambda row: number(row["top-1"]))
    return (
        f"**Compression:** ResNet-50 at half its size gets {ours['top-1']} of photographs right, "
        f"down from {dense['top-1']}, with no labels and no training. The better of an "
        f"activation-aware SVD and Torch-Pruning gets {best['top-1']}."
    )


def resnet(stored: Stored) -> dict[str, Ratios]:
    _, ours, *peers = rows(stored["pretrained/resnet-50-at-half-its-size"])

    def over_ours(heading: str) -> Ratios:
        return {row["method"]: number(row[heading]) / number(ours[heading]) for row in peers}

    return {
        "accuracy that the peer loses, over what we lose": over_ours("points lost"),
        "speed of our model over the peer's, on eight images": {
            method: 1 / ratio for method, ratio in over_ours("speed, eight").items()
        },
    }


def mean(ratios: Ratios) -> str:
    return times(geometric_mean(ratios.values()))


def spread(ratios: Ratios) -> str:
    return f"{times(min(ratios.values()))} to {times(max(ratios.values()))}"


def sentences(stored: Stored) -> list[str]:
    steps, default = step(stored), tucker(stored, "vs tensorly's default")
    fastest = tucker(stored, "vs fastest peer")
    return [
        f"**Training:** an optimizer step is {mean(steps)} as fast as the faster of two other "
        f"libraries for this task, geoopt and POGO ({spread(steps)} over {len(steps)} sizes).",
        compression(stored),
        f"**Tucker decomposition:** a fit is {mean(default)} as fast as tensorly's default, over "
        f"{len(fastest)} tensors. Against the best-tuned setting of three libraries it is "
        f"{mean(fastest)} as fast ({spread(fastest)}).",
    ]


def charts(stored: Stored) -> dict[str, Chart]:
    return {
        "optimizer": Chart(
            "Speed of an optimizer step", {"the faster of geoopt and POGO": step(stored)}
        ),
        "transformer": Chart(
            'How much sooner direction="muon" reaches the same loss',
            {"each optimizer at its best rate": transformer(stored)},
        ),
        "tucker": Chart(
            "Speed of a Tucker decomposition",
            {
                "tensorly's default": tucker(stored, "vs tensorly's default"),
                "the fastest setting of any peer": tucker(stored, "vs fastest peer"),
            },
        ),
        "compression": Chart("ResNet-50 at half its size", resnet(stored)),
        "polar": Chart("Speed of the polar factor", {"torch.linalg.svd": polar(stored)}),
        "packing": Chart(
            "How much smaller a packed file is, at the same relative error",
            {f"{peer} at its best": packing(stored, peer) for peer in ("SPERR", "SZ3")},
        ),
    }


def overview(stored: Stored) -> dict[str, Ratios]:
    return {
        "Optimizer step: faster than\ngeoopt and POGO": step(stored),
        "Tucker: faster than\ntensorly's default": tucker(stored, "vs tensorly's default"),
        "Tucker: faster than the\nbest-tuned peer": tucker(stored, "vs fastest peer"),
        "Polar factor of Gaussian input:\nfaster than torch.linalg.svd": polar(stored),
        "Packed file: smaller than\nSPERR's": packing(stored, "SPERR"),
        "Packing: faster than\nSPERR": packing_speed(stored),
    }
