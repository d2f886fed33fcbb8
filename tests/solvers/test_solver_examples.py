import re
import runpy
import sys
from pathlib import Path

EXAMPLES = Path(__file__).parents[2] / "examples"


def output_of(name, arguments, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(str(EXAMPLES / name), run_name="__main__")
    return capsys.readouterr().out


def test_paper_experiments(tmp_path, monkeypatch, capsys):
    arguments = ["--sweeps", "20", "--plot", str(tmp_path / "plot.png")]
    assert output_of("paper_experiments.py", arguments, monkeypatch, capsys).count("LMPD-S") == 4
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_source_separation(monkeypatch, capsys):
    found = re.findall(
        r"([\d.]+) separated", output_of("source_separation.py", [], monkeypatch, capsys)
    )
    assert len(found) == 4
    assert min(map(float, found)) > 0.99


def test_entanglement(monkeypatch, capsys):
    pairs = re.findall(
        r"([\d.]+) \(exactly ([\d.]+)", output_of("entanglement.py", [], monkeypatch, capsys)
    )
    assert len(pairs) == 6
    assert all(found == exact for found, exact in pairs)
