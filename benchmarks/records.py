"""Measured tables as JSON files, each with the machine, versions, date and command of its run."""

import datetime
import importlib.metadata
import json
import platform
import re
import shlex
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
# The packages whose version a table names if its script has loaded them, by their modules.
PACKAGES = {
    "torch": "torch",
    "geoopt": "geoopt",
    "pogo": "pogo-torch",
    "tensorly": "tensorly",
    "tltorch": "tensorly-torch",
    "pyttb": "pyttb",
    "pytensorlab": "pytensorlab",
    "pymanopt": "pymanopt",
    "pyriemann": "pyriemann",
    "roma": "roma",
    "imagecodecs": "imagecodecs",
    "pysz": "pysz",
    "zfpy": "zfpy",
    "transformers": "transformers",
    "torch_pruning": "torch-pruning",
    "onnxruntime": "onnxruntime",
}


class Record(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    machine: str
    versions: dict[str, str]
    date: str
    commit: str
    command: str


def processor() -> str:
    """With its family, since a virtual machine often names only the brand."""
    info = Path("/proc/cpuinfo")
    found = info.exists() and re.search(
        r"family\s*: (\d+).*\n.*\nmodel name\s*: (.*)", info.read_text()
    )
    return f"{found[2]}, family {found[1]}" if found else platform.processor() or platform.machine()


def commit() -> str:
    """Empty outside a git checkout, as in the source archive."""
    if not (ROOT / ".git").exists():
        return ""
    call = ["git", "-C", str(ROOT), "rev-parse", "--short=7", "HEAD"]
    return subprocess.check_output(call, text=True).strip()


def command() -> str:
    """This run's command without ``--output``, and with each path cut down to its last part."""
    words = [part for word in sys.argv[1:] for part in word.split("=", word.startswith("--"))]
    if "--output" in words:
        del words[words.index("--output") : words.index("--output") + 2]
    words = [Path(x).name if Path(x).is_absolute() or Path(x).exists() else x for x in words]
    return shlex.join(["python", f"benchmarks/{Path(sys.argv[0]).name}", *words])


def store(
    folder: Path, title: str, header: Sequence[str], rows: list[list[str]], machine: str
) -> None:
    versions = {"Python": platform.python_version()}
    versions |= {
        package: importlib.metadata.version(package)
        for module, package in PACKAGES.items()
        if module in sys.modules
    }
    today = datetime.date.today().isoformat()
    record = Record(title, list(header), rows, machine, versions, today, commit(), command())
    name = "-".join(re.findall(r"[a-z0-9]+", title.partition(":")[0].lower()))
    write(folder / Path(sys.argv[0]).stem / f"{name}.json", record)


def write(path: Path, record: Record) -> None:
    """One line for each row, so that two runs can be compared line by line."""

    def dump(value: object) -> str:
        return json.dumps(value, ensure_ascii=False)

    fields = {key: dump(value) for key, value in record._asdict().items()}
    fields["rows"] = "[\n  " + ",\n  ".join(map(dump, record.rows)) + "\n ]"
    lines = ",\n".join(f' "{key}": {value}' for key, value in fields.items())
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")


def load(folder: Path) -> dict[str, Record]:
    """Every stored table, under a name such as ``polar/gaussian``."""
    return {
        f"{path.parent.name}/{path.stem}": Record(**json.loads(path.read_text(encoding="utf-8")))
        for path in sorted(folder.glob("*/*.json"))
    }
