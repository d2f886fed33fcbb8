"""The published figures are those of the stored runs, and a rerun replaces only its own table."""

import importlib
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "benchmarks"


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    return importlib.import_module


def test_the_pages_show_the_stored_tables(script):
    stored = script("records").load(FOLDER / "results")
    for path, text in script("report").pages(stored).items():
        assert path.read_text(encoding="utf-8") == text, "run python benchmarks/report.py"


def test_a_rerun_replaces_its_own_table_and_names_no_folder(script, tmp_path, monkeypatch):
    harness, report = script("harness"), script("report")
    monkeypatch.setattr(sys, "argv", [f"{tmp_path}/race.py", f"--output={tmp_path}", "--only", "a"])
    harness.options("", ["a", "b"])
    harness.table("Sprint: to 3.1", ["case", "max|x|"], [["old", 1]])
    harness.table("Relay", ["case", "ms"], [["kept", 2]])
    harness.table("Sprint: to 2.9", ["case", "max|x|"], [["new", 3], ["short"]])
    stored = script("records").load(tmp_path)

    places = "<!-- tables: race/* -->\ntyped\n<!-- end -->\nprose\n<!-- tables: race/relay -->\n"
    page = report.with_tables(places + "<!-- end -->", stored)
    first, second = page.split("prose")
    assert "| case | max\\|x\\| |\n|---|---|\n| new | 3 |\n| short |  |" in first
    assert "| kept | 2 |" in second
    assert "`python benchmarks/race.py --only a`" in second
    assert not any(text in page for text in ("| old", "typed", str(tmp_path)))
    assert report.with_tables(page, stored) == page
    with pytest.raises(ValueError, match="no place for the tables race/relay"):
        report.with_tables("", stored)
