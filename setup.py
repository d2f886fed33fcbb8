"""Builds the kernels. The metadata is in pyproject.toml.

A build that fails leaves a working package, with the reason in a file that ``kernel_info`` reads.
TORCH_POLAR_STRICT=1 makes a failure, or a compiler warning, fail the install.
The CUDA kernel is built if torch has CUDA and nvcc is found; TORCH_POLAR_CUDA=1 or 0 overrides it.
"""

import os
import platform
import re
import runpy
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from glob import glob
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

recipe = SimpleNamespace(**runpy.run_path("csrc/cuda/recipe.py"))

CUDA = os.environ.get("TORCH_POLAR_CUDA")
STRICT = os.environ.get("TORCH_POLAR_STRICT") == "1"
# Free-threaded Python has no stable ABI to name, so there the wheel is for one version.
ABI3 = not sysconfig.get_config_var("Py_GIL_DISABLED")
FLAGS = ["-std=c++17", "-O2", "-g0", "-fvisibility=hidden", "-Wall", "-Wextra"]
FLAGS += ["-Werror"] if STRICT else []
# No -ffast-math: the kernel relies on NaN and on compensated sums.
KERNEL_FLAGS = ["-fno-math-errno", "-ffp-contract=fast", "-fno-strict-aliasing", "-fno-wrapv"]

OPERATORS = sorted(set(glob("csrc/ops*.cpp")) - {"csrc/ops_cuda.cpp"})
# Compiled once for each instruction set, the slowest to compile first.
KERNELS = [f"csrc/cpu/{name}.cpp" for name in ("kernel", "tiny", "modes", "sparse", "align")]
TARGETS: dict[str, list[str]] = {"baseline": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    TARGETS["avx2"] = ["-mavx2", "-mfma"]
    TARGETS["avx512"] = ["-mavx512f", "-mavx512dq", "-mfma"]


def torch_folder() -> Path:
    spec = find_spec("torch")
    if spec is None or spec.origin is None:
        raise RuntimeError("torch was not installed")
    return Path(spec.origin).parent


def torch_cuda() -> str | None:
    """The version of CUDA that torch was built with, read without importing it."""
    if find_spec("torch") is None:
        return None
    return runpy.run_path(str(torch_folder() / "version.py"))["cuda"]


def extensions() -> list[Extension]:
    sources = {"_cpu": [*OPERATORS, *sorted(glob("csrc/cpu/*.cpp"))]}
    if CUDA == "1" or (CUDA != "0" and torch_cuda() and recipe.find_nvcc()):
        sources["_cuda"] = ["csrc/ops_cuda.cpp", "csrc/cuda/kernel.cu"]
    return [
        Extension(f"torch_polar.{name}", files, py_limited_api=ABI3, optional=not STRICT)
        for name, files in sources.items()
    ]


def requirements() -> list[str]:
    """constriction has no free-threaded build, and no marker can say so. Only packing needs it."""
    lines = Path("requirements.txt").read_text().splitlines()
    return [x for x in lines if not x.startswith("#" if ABI3 else ("#", "constriction"))]


class BuildKernels(build_ext):
    """Builds plain shared libraries: they use no Python API, so one serves every Python 3."""

    def build_extension(self, extension: Extension) -> None:
        binary = Path(self.get_ext_fullpath(extension.name))
        binary.parent.mkdir(parents=True, exist_ok=True)
        log = self.failure_log(extension, binary.parent)
        log.unlink(missing_ok=True)
        try:
            (self.build_cuda if extension.name.endswith("_cuda") else self.build_cpu)(binary)
        except Exception as error:
            if STRICT:
                raise
            binary.unlink(missing_ok=True)
            # Users read this in a warning, so of a failed command only the program is kept.
            reason = re.sub(r"'\[('[^']*').*\]'", r"\1", str(error))
            log.write_text(f"the extension failed to build ({reason})\n")
            self.warn(f"{extension.name} failed to build; the portable path will be used: {error}")

    def copy_extensions_to_source(self) -> None:
        super().copy_extensions_to_source()
        for extension in self.extensions:
            built = self.failure_log(extension, Path(self.build_lib, "torch_polar"))
            source = self.failure_log(extension, Path("torch_polar"))
            source.unlink(missing_ok=True)
            if built.exists():
                source.write_text(built.read_text())

    @staticmethod
    def failure_log(extension: Extension, folder: Path) -> Path:
        return folder / f"{extension.name.rpartition('.')[2]}_failure.txt"

    def compile_one(self, source: str, name: str, flags: list[str]) -> str:
        folder = os.path.join(self.build_temp, name)
        return self.compiler.compile([source], folder, extra_postargs=FLAGS + flags)[0]

    def link(self, objects: list[str], binary: Path, flags: list[str]) -> None:
        # No run path: torch is imported first, so its libraries are loaded already.
        flags = [f"-L{torch_folder() / 'lib'}", "-ltorch_cpu", *flags]
        self.compiler.link_shared_object(
            objects, str(binary), extra_postargs=flags, target_lang="c++"
        )

    def build_cpu(self, binary: Path) -> None:
        if sys.platform == "win32":
            raise RuntimeError("the kernel needs the vector types of GCC or Clang")
        jobs = [
            (source, target, [*KERNEL_FLAGS, f"-DTP_TARGET={target}", *flags])
            for source in KERNELS
            for target, flags in TARGETS.items()
        ]
        jobs.append(("csrc/cpu/scratch.cpp", "host", []))
        binding = [recipe.STABLE_ABI, "-ftree-vectorize", f"-isystem{torch_folder() / 'include'}"]
        jobs += [(source, "host", binding) for source in OPERATORS]
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            self.link(list(pool.map(lambda job: self.compile_one(*job), jobs)), binary, [])

    def build_cuda(self, binary: Path) -> None:
        nvcc = recipe.find_nvcc()
        if sys.platform != "linux":
            raise RuntimeError("the CUDA kernel builds on Linux only")
        if nvcc is None:
            raise RuntimeError("nvcc was not found; set CUDA_HOME to the CUDA toolkit's folder")
        if CUDA != "1":
            recipe.check_version(nvcc, torch_cuda())
        recipe.build(nvcc, torch_folder(), Path(self.build_temp, "cuda"), binary, strict=STRICT)


setup(
    install_requires=requirements(),
    ext_modules=extensions(),
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": {"py_limited_api": "cp310"}} if ABI3 else {},
)
