"""How the CUDA binary is built. setup.py and the CUDA check both follow it."""

import os
import re
import shutil
import subprocess
from pathlib import Path

CSRC = Path(__file__).resolve().parent.parent
# Machine code for those that nvcc knows, and the first one's PTX for every other GPU.
ARCHITECTURES = (75, 80, 90, 100, 120)
STABLE_ABI = "-DTORCH_TARGET_VERSION=0x020a000000000000"  # 2.10


def find_nvcc() -> str | None:
    """The nvcc of CUDA_HOME if that is set, or else the one on the path or in its usual place."""
    home = os.environ.get("CUDA_HOME")
    if home:
        return shutil.which("nvcc", path=Path(home, "bin"))
    return shutil.which("nvcc") or shutil.which("/usr/local/cuda/bin/nvcc")


def run(*command: str | Path) -> str:
    """What a command prints. If it fails, that goes into the error."""
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if done.returncode:
        raise RuntimeError(f"{Path(command[0]).name} failed: {done.stdout.strip()}")
    return done.stdout


def check_version(nvcc: str, torch_cuda: str) -> None:
    """Refuse a toolkit newer than torch's, whose code the user's driver may be too old to run."""
    release = re.findall(r"release (\d+\.\d+)", run(nvcc, "--version"))[0]
    if int(release.split(".")[0]) > int(torch_cuda.split(".")[0]):
        raise RuntimeError(
            f"nvcc is from CUDA {release} but torch from CUDA {torch_cuda}; point CUDA_HOME at a "
            "matching toolkit, or set TORCH_POLAR_CUDA=1 to build all the same"
        )


def build(nvcc: str, torch: Path, folder: Path, binary: Path, *, strict: bool) -> str:
    """Compile into ``folder`` and link ``binary``. Returns what ptxas says of each kernel."""
    known = run(nvcc, "--list-gpu-code").split()
    ptx = f"compute_{ARCHITECTURES[0]}"
    codes = [f"sm_{number}" for number in ARCHITECTURES if f"sm_{number}" in known]
    targets = f"-gencode=arch={ptx},code=[{','.join([*codes, ptx])}]"
    # No --use_fast_math: the kernel relies on NaN, subnormal numbers and compensated sums.
    flags = [targets, "-std=c++17", "-O2", "-Xcompiler=-fPIC,-fvisibility=hidden,-Wall,-Wextra"]
    flags += ["-Werror=all-warnings", "-Xcompiler=-Werror"] if strict else []
    stable_abi = [STABLE_ABI, f"-isystem={torch / 'include'}"]
    # The runtime is linked statically and hidden, so it cannot clash with the one torch loads.
    libraries = [f"-L{torch / 'lib'}", "-ltorch_cpu", "-Xlinker=--exclude-libs=ALL,--no-undefined"]

    folder.mkdir(parents=True, exist_ok=True)
    kernel, binding = folder / "kernel.o", folder / "ops_cuda.o"
    run(nvcc, *flags, *stable_abi, "-c", CSRC / "ops_cuda.cpp", "-o", binding)
    report = run(nvcc, *flags, "-Xptxas=-v", "-c", CSRC / "cuda/kernel.cu", "-o", kernel)
    run(nvcc, *flags, "-shared", "--cudart=static", kernel, binding, *libraries, "-o", binary)
    return report
