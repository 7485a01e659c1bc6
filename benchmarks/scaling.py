"""How a fit's time and memory grow, where the time goes, what two threads gain, and what its files take.

python benchmarks/scaling.py [size] [pixels] [thick] [threads] [profile] [limits] [files]
"""

import cProfile
import gzip
import os
import pstats
import resource
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import psutil
from common import best_time, data_folder, import_all, print_table, run_parts, timed
from PIL import Image
from posteriors import make_problem
from scipy import ndimage

import amala
from amala._core.threads import single_threaded_blas
from amala.io.inputs.sources import collect_sources
from amala.models.template.posterior import posterior

# A function of amala's, and what its time is called. None of them calls another.
STAGES = {
    "training_sources": "listing files, importing readers",
    "prepare": "reading, aligning, resampling",
    "log_likelihood": "likelihood and gradient",
    "sufficient_statistics": "sufficient statistics",
    "information": "metrics",
    "solve": "solving for the template",
    "estimate_shading": "shading",
    "hold_vote": "label vote",
}


def in_fresh_processes(function, *arguments, copies: int = 1) -> list:
    with ProcessPoolExecutor(copies, get_context("spawn")) as pool:
        return [job.result() for job in [pool.submit(function, *arguments) for _ in range(copies)]]


def fit_callosa(n_images: int, zoom: float) -> tuple[float, float]:
    """Seconds, and megabytes beyond those in use before the fit."""
    sources = collect_sources(data_folder() / "callosum/more/images")[:n_images]
    atlas = amala.Atlas(random_state=0, align="affine", normalize=True)
    images = [ndimage.zoom(source.read().data, zoom, order=1) for source in sources]
    before = psutil.Process().memory_info().rss
    seconds = timed(atlas.fit, images)[1]
    return seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 - before) / 1e6


def size() -> None:
    cases = {"45 callosa": (45, 1), "ten times the images": (450, 1), "ten times the voxels": (45, 10**0.5)}
    costs = np.array([in_fresh_processes(fit_callosa, *case)[0] for case in cases.values()])
    rows = ((name, *map(float, (*cost, *cost / costs[0]))) for name, cost in zip(cases, costs, strict=True))
    print_table(("fit", "seconds", "MB", "time, relative", "memory, relative"), rows)


def fit_folder(folder: Path) -> tuple[float, float]:
    import_all()
    warnings.simplefilter("ignore")
    before = psutil.Process().memory_info().rss
    seconds = timed(amala.Atlas(random_state=0, n_jobs=1).fit, folder)[1]
    return seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 - before) / 1e6


def pixels() -> None:
    """Six wings, enlarged by these factors in width and height."""

    def cost(factors: tuple[float, float]) -> tuple[float, float]:
        with tempfile.TemporaryDirectory() as folder:
            for path in sorted((data_folder() / "wings/train/images").iterdir())[:6]:
                with Image.open(path) as wing:
                    wing.resize(tuple(np.multiply(wing.size, factors).astype(int).tolist())).save(
                        Path(folder, path.name)
                    )
            return in_fresh_processes(fit_folder, Path(folder))[0]

    cases = (1, 1), (2.5, 2.5), (5, 5), (25, 1), (1, 25), (10, 10)
    costs = np.array(list(map(cost, cases)))
    rows = (
        (case, np.prod(case), *map(float, (*own, own[0] / costs[0, 0]))) for case, own in zip(cases, costs, strict=True)
    )
    print_table(("enlarged", "times the pixels", "seconds", "MB", "time, relative"), rows)


def thick() -> None:
    """Thick slices beside whole heads."""

    def row(name: str) -> tuple:
        sources = collect_sources(data_folder() / name / "train/images")
        n_voxels = sum(np.prod(source.header()[0].shape) for source in sources) / 1e6
        [seconds] = in_fresh_processes(fit_set, name, 1, 1)
        return name, float(n_voxels), seconds, float(seconds / n_voxels)

    print_table(("set", "million voxels", "seconds", "for a million"), map(row, ("brains", "cardiac")))


def files() -> None:
    """An atlas of heads and its test images' files, beside the bytes of their arrays."""
    folder, atlas = data_folder() / "brains", amala.Atlas(random_state=0, n_jobs=1)
    atlas.fit(folder / "train/images", labels=folder / "train/labels")
    found, matching = timed(atlas.register, folder / "test/images")
    with tempfile.TemporaryDirectory() as scratch:
        atlas.save(path := Path(scratch, "atlas.npz"))
        written, saving = timed(lambda: [path for one in found for path in one.save(scratch)])
        stored, plain = (sum(map(size, written)) / len(found) / 1e6 for size in (os.path.getsize, unpacked_size))
        print(f"\nThe atlas: {path.stat().st_size / 1e6:.1f} MB")
    row = stored, plain, saving / len(found), matching / len(found)
    print_table(("MB a head", "unpacked", "computing and writing them, s", "registering, s"), [row])


def unpacked_size(path: Path) -> int:
    return len(gzip.decompress(path.read_bytes()))


def fit_set(name: str, n_threads: int, repeats: int) -> float:
    import_all()
    warnings.simplefilter("ignore")
    train, atlas = data_folder() / name / "train", amala.Atlas(random_state=0, n_jobs=n_threads)
    return best_time(lambda: atlas.fit(train / "images", labels=train / "labels"), repeats)


def idle_share(name: str) -> float:
    """The time for which one of two threads waits, over the time for which they work."""
    train, atlas = data_folder() / name / "train", amala.Atlas(random_state=0, n_jobs=2)
    fit_set("callosum", 2, 1)
    before = time.process_time()
    seconds = timed(atlas.fit, train / "images", labels=train / "labels")[1]
    return 2 * seconds / (time.process_time() - before) - 1


def threads(n_rounds: int = 3) -> None:
    """Each way takes turns with the others, and its best time counts."""

    def row(name: str, repeats: int) -> tuple:
        os.environ.pop("OMP_WAIT_POLICY", None)
        ways = (1, 1), (2, 1), (1, 2)  # threads, and processes
        times = [
            [np.mean(in_fresh_processes(fit_set, name, count, repeats, copies=copies)) for count, copies in ways]
            for _ in range(n_rounds)
        ]
        one, two, pair = np.min(times, axis=0).tolist()
        os.environ["OMP_WAIT_POLICY"] = "passive"  # or waiting would count as work
        [serial] = in_fresh_processes(idle_share, name)
        return name, one, two, one / two, 2 * one / pair, f"{pair / two / 2:.0%}", f"{serial:.0%}"

    header = "fit", "one thread, s", "two, s", "gain", "gain of two processes", "share of that", "serial share, at most"
    print_table(header, (row(*case) for case in (("callosum", 3), ("hippocampus", 2), ("brains", 1))))


def profile() -> None:
    shares = []
    import_all()
    for name in ("callosum", "hippocampus"):
        with cProfile.Profile() as profiler:
            total = fit_set(name, 1, 1)
        statistics = pstats.Stats(profiler).stats
        seconds = {function: entry[3] for (file, _, function), entry in statistics.items() if "amala" in file}
        shares.append([seconds[function] / total for function in STAGES])
    columns = ([*column, 1 - sum(column)] for column in shares)
    rows = zip([*STAGES.values(), "the rest"], *([f"{x:.0%}" for x in column] for column in columns), strict=True)
    print_table(("one thread", "callosum", "hippocampus"), rows)


def limits() -> None:
    """The fused pass on the spines, beside BLAS's float32 product and a large copy.

    For AVX2 on a newer processor, set AMALA_SIMD=avx2 and OPENBLAS_CORETYPE=Haswell.
    """
    problem = make_problem("spine")
    target = posterior(problem.parameters, problem.images)
    seconds = best_time(lambda: target.likelihood(problem.modes, True), 50) / problem.images.size
    # Three components there and back through three axes of 6 functions, and 60 for interpolation and residual.
    operations = 2 * 2 * 3 * (6 + 6**2 / 28 + 6**3 / 28**2) + 60
    square, source = np.ones((1000, 1000), np.float32), np.ones(1 << 26, np.float32)
    copy = source.copy()
    with single_threaded_blas():
        arithmetic = 2e9 / best_time(lambda: square @ square, 10)
    bandwidth = 2 * source.nbytes / best_time(lambda: np.copyto(copy, source))
    rows = [
        ("GFLOP/s", operations / seconds / 1e9, arithmetic / 1e9, f"{operations / seconds / arithmetic:.0%}"),
        ("GB/s from memory", 4 / seconds / 1e9, bandwidth / 1e9, f"{4 / seconds / bandwidth:.0%}"),
    ]
    print_table((f"one thread, {seconds * 1e9:.1f} ns a voxel", "the pass", "the machine", "share"), rows)


if __name__ == "__main__":
    run_parts(__doc__, size, pixels, thick, threads, profile, limits, files)
