"""Builds the compiled core. The rest of the package's metadata is in pyproject.toml.

AMALA_OPENMP=0 builds without threads, and AMALA_OPENMP=1 fails where OpenMP is missing; by default it is used
if it works. AMALA_SANITIZE=1 builds with AddressSanitizer.
"""

import os
import sys
import sysconfig
import tempfile
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError, ExecError

CORE = Path("amala/_core")
NUMPY = Path(numpy.get_include())
SANITIZE = os.environ.get("AMALA_SANITIZE") == "1"
IS_X86 = sysconfig.get_platform().endswith(("x86_64", "amd64"))
# By module: the flags for GCC and Clang, and those for MSVC. Never -march=native or -ffast-math: the first
# ties a wheel to one machine, and rejecting a proposal depends on NaN.
VECTOR_FLAGS = {
    "voxels_avx2": (["-mavx2", "-mfma"], ["/arch:AVX2"]),
    "voxels_avx512": (["-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw", "-mfma"], ["/arch:AVX512"]),
}
SOURCES = [path for path in sorted(CORE.glob("*.pyx")) if IS_X86 or path.stem not in VECTOR_FLAGS]
OPENMP_PROBE = "#include <omp.h>\nint main(void) { return omp_get_max_threads() < 1; }\n"


class BuildCore(build_ext):
    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or os.cpu_count()

    def build_extensions(self) -> None:
        is_msvc = self.compiler.compiler_type == "msvc"
        compiling, linking = self.openmp_flags(is_msvc)
        compiling += ["/O2"] if is_msvc else ["-O3", "-g0", "-fno-math-errno"]
        if SANITIZE:
            compiling += ["-O1", "-g1", "-fsanitize=address"]
            linking += ["-fsanitize=address"]
        for module in self.extensions:
            vector = VECTOR_FLAGS.get(module.name.rpartition(".")[2], ([], []))[is_msvc]
            module.extra_compile_args, module.extra_link_args = compiling + vector, linking
        super().build_extensions()

    def openmp_flags(self, is_msvc: bool) -> tuple[list[str], list[str]]:
        wanted = os.environ.get("AMALA_OPENMP")
        if wanted == "0":
            return [], []
        candidates = [(["/openmp"], [])] if is_msvc else [(["-fopenmp"], ["-fopenmp"])]
        if sys.platform == "darwin":  # Apple's Clang knows the pragmas, but has no runtime of its own
            candidates.append((["-Xpreprocessor", "-fopenmp"], ["-lomp"]))
        for flags in candidates:
            if self.can_link(OPENMP_PROBE, *flags):
                return flags
        if wanted == "1":
            raise SystemExit("AMALA_OPENMP=1, but the compiler cannot build an OpenMP program")
        self.warn("OpenMP was not found, so amala will run on one thread")
        return [], []

    def can_link(self, program: str, compiling: list[str], linking: list[str]) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "probe.c")
            source.write_text(program)
            try:
                objects = self.compiler.compile([str(source)], folder, extra_postargs=compiling)
                linking = [*linking, *os.environ.get("LDFLAGS", "").split()]
                self.compiler.link_executable(objects, "probe", folder, extra_postargs=linking)
            except (CCompilerError, ExecError):
                return False
        return True


def extension(source: Path) -> Extension:
    draws_normals = source.stem == "langevin"
    return Extension(
        f"amala._core.{source.stem}",
        [source.as_posix()],
        include_dirs=[str(CORE), str(NUMPY)],
        depends=[path.as_posix() for path in CORE.glob("*.h")],
        define_macros=[("Py_LIMITED_API", "0x030B0000")],
        py_limited_api=True,
        library_dirs=[str(NUMPY.parents[1] / "random" / "lib"), str(NUMPY.parent / "lib")] * draws_normals,
        libraries=["npyrandom", "npymath"] * draws_normals,
    )


Path("build/cython").mkdir(parents=True, exist_ok=True)
setup(
    ext_modules=cythonize(
        [extension(path) for path in SOURCES] + [extension(Path("build/cython/shared.c"))],
        shared_utility_qualified_name="amala._core.shared",  # Cython's own support code, compiled once
        compiler_directives={
            "language_level": 3,
            "boundscheck": False,
            "wraparound": False,
            "cdivision": True,
            "initializedcheck": False,
        },
        build_dir="build/cython",
    ),
    cmdclass={"build_ext": BuildCore},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
