"""Builds the compiled core. The rest of the package's metadata is in pyproject.toml."""

from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup

CORE = Path("amala/_core")
NUMPY = Path(numpy.get_include())
VECTOR_FLAGS = {
    "voxels_avx2": ["-mavx2", "-mfma"],
    "voxels_avx512": ["-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw", "-mfma"],
}


def extension(source: Path) -> Extension:
    draws_normals = source.stem == "langevin"
    return Extension(
        f"amala._core.{source.stem}",
        [source.as_posix()],
        include_dirs=[str(CORE), str(NUMPY)],
        depends=[path.as_posix() for path in CORE.glob("*.h")],
        define_macros=[("Py_LIMITED_API", "0x030B0000")],
        py_limited_api=True,
        extra_compile_args=["-O3", "-g0", "-fopenmp", "-fno-math-errno", *VECTOR_FLAGS.get(source.stem, [])],
        extra_link_args=["-fopenmp"],
        library_dirs=[str(NUMPY.parents[1] / "random" / "lib"), str(NUMPY.parent / "lib")] * draws_normals,
        libraries=["npyrandom", "npymath"] * draws_normals,
    )


DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "cdivision": True,
    "initializedcheck": False,
}

if __name__ == "__main__":
    setup(
        ext_modules=cythonize(
            [extension(source) for source in sorted(CORE.glob("*.pyx"))],
            compiler_directives=DIRECTIVES,
            build_dir="build/cython",
        ),
        options={"bdist_wheel": {"py_limited_api": "cp311"}},
    )
