"""Writes the stored tables into docs/benchmarks.md, draws their charts, and updates the README.

A page marks each place that this script fills with two comments:

    <!-- tables: polar/gaussian polar/* -->
    <!-- end -->

A table goes to the first place that names it, or else to the first whose pattern it matches. Text
that was typed there stays until a table replaces it. ``<!-- headlines -->`` takes the main results.
"""

import argparse
import fnmatch
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import headlines
import records
from charts import draw_bars, draw_overview
from records import ROOT, Record

PLACE = re.compile(r"(<!-- tables: (.*?) -->\n).*?(<!-- end -->)", re.DOTALL)
HEADLINES = re.compile(r"(<!-- headlines -->\n).*?(<!-- end -->)", re.DOTALL)


def origin(record: Record) -> str:
    versions = ", ".join(f"{name} {version}" for name, version in record.versions.items())
    commit = f" at commit `{record.commit}`" if record.commit else ""
    run = f"`{record.command}`{commit}, on {record.date}"
    return f"<small>{run}. {record.machine}. {versions}.</small>"


def markdown(tables: list[Record]) -> Iterator[str]:
    """The paragraphs of some tables. Neighbours from one run share the note that describes it."""
    for note, group in itertools.groupby(tables, origin):
        for table in group:
            width = len(table.header)
            lines = [table.header, *(row + [""] * (width - len(row)) for row in table.rows)]
            lines = [[re.sub(r"(?<!\\)\|", r"\\|", cell) for cell in line] for line in lines]
            header, *rows = (f"| {' | '.join(line)} |" for line in lines)
            yield f"**{table.title[0].upper()}{table.title[1:]}**"
            yield "\n".join([header, f"|{'---|' * width}", *rows])
        yield note


def with_tables(page: str, stored: dict[str, Record]) -> str:
    named = {name for place in PLACE.finditer(page) for name in place[2].split()}
    left = dict(stored)

    def fill(place: re.Match[str]) -> str:
        tables = [
            left.pop(name)
            for pattern in place[2].split()
            for name in fnmatch.filter(list(left), pattern)
            if name == pattern or name not in named
        ]
        if not tables and "<small>" not in place[0]:
            return place[0]
        return place[1] + "".join(f"\n{text}\n" for text in markdown(tables)) + "\n" + place[3]

    page = PLACE.sub(fill, page)
    if left:
        raise ValueError(f"the page has no place for the tables {', '.join(left)}")
    return page


def with_headlines(page: str, stored: dict[str, Record]) -> str:
    text = "\n".join(f"- {sentence}" for sentence in headlines.sentences(stored))
    return HEADLINES.sub(lambda place: f"{place[1]}\n{text}\n\n{place[2]}", page)


def pages(stored: dict[str, Record]) -> dict[Path, str]:
    """What each page should hold."""
    paths = ROOT / "README.md", ROOT / "docs/benchmarks.md"
    readme, figures = (with_headlines(x.read_text(encoding="utf-8"), stored) for x in paths)
    return dict(zip(paths, (readme, with_tables(figures, stored)), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=ROOT / "benchmarks/results")
    stored = records.load(parser.parse_args().folder)
    for path, text in pages(stored).items():
        path.write_text(text, encoding="utf-8")
    for name, chart in headlines.charts(stored).items():
        draw_bars(chart, ROOT / f"docs/images/benchmark_{name}.png")
    draw_overview(headlines.overview(stored), ROOT / "docs/images/benchmarks.png")

    # A table whose title has changed would otherwise stay on the page beside its successor.
    for run, names in itertools.groupby(stored, lambda x: (stored[x].date, stored[x].commit)):
        print(*run, *names)


if __name__ == "__main__":
    main()
