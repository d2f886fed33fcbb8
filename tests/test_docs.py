"""The code in the README and the docs runs, and their links lead somewhere."""

import pkgutil
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import torch_polar as tp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if code_of(page)], ids=lambda p: str(p.relative_to(ROOT))
)
def test_code_runs(page, tmp_path, monkeypatch):
    if "zarr" in "".join(code_of(page)):
        pytest.importorskip("zarr", minversion="3")  # which needs Python 3.11
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    exec(compile("\n".join(code_of(page)), str(page), "exec"), {"__name__": "__main__"})
    plt.close("all")
    for picture in re.findall(r"images/(tutorial_\w+\.png)", page.read_text()):
        assert (tmp_path / picture).exists()


def test_links_exist():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_reference_lists_every_public_name_and_each_has_a_docstring():
    text = "".join(page.read_text() for page in (ROOT / "docs/reference").glob("*.md"))
    listed = {path.rpartition(".")[2] for path in re.findall(r"^::: (\S+)", text, re.MULTILINE)}
    for module in (tp, tp.nn, tp.io):
        for name in set(module.__all__) - {"io", "nn"}:
            assert name in listed
            assert getattr(module, name).__doc__, name


def test_no_layer_leaks_a_name():
    for layer in (tp.linalg, tp.geometry, tp.optim, tp.solvers, tp.nn, tp.io):
        folders = {found.name for found in pkgutil.iter_modules(layer.__path__) if found.ispkg}
        assert {name for name in vars(layer) if name[0] != "_"} - folders == set(layer.__all__)
