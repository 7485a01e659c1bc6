"""Overlap, time and memory of amala and its peers, each in a fresh process with the same threads.

    pip install picsl-greedy antspyx itk-elastix
    python benchmarks/peers.py [FOLDER] [--sets SET...] [--methods METHOD...]

Every folder in FOLDER that has train/ and test/, each with images/ and labels/, is a set. A method is fitted on the
training images, votes their labels into its template and carries them to the test images. Dice is the mean over the
structures of at least 100 voxels. Imports are not timed.

A method is amala, greedy, ants, ants-tuned or elastix. Options may follow it after commas: amala,deformation=small.
The peers take hours, so their results are kept as they come, and are used again for the same files, threads and kind
of processor. amala is always run.
"""

import hashlib
import json
import os
import resource
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from multiprocessing import get_context
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np
from common import data_folder, import_all, machine, make_parser, parse_option, print_table, processor, timed
from overlap import dice

DEFAULT_METHODS = [
    "amala",
    "greedy",
    "greedy,steps=100x50x20,smoothing=2,diffusion=0.5",
    "greedy,affine=False,steps=100x50x20,smoothing=2,diffusion=0.5",
    "greedy,steps=100x50x20,smoothing=3,diffusion=0.707",
    "ants",
    "ants-tuned",
    "elastix",
]


class Result(NamedTuple):
    dice: float
    fit: float  # seconds
    register: float  # seconds an image
    peak: float  # megabytes, up to the end of the fit


def measure(name: str, folder: Path, n_threads: int, scratch: str) -> Result:
    from methods import METHODS, sources_in

    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # ANTs prints from C++
    os.chdir(scratch)
    warnings.simplefilter("ignore")
    import_all()
    kind, *options = name.split(",")
    method = METHODS[kind](n_threads, **dict(map(parse_option, options)))
    fitting = timed(method.fit, folder / "train")[1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    method.vote(folder / "train")
    carried, registering = timed(method.register, folder / "test")
    pairs = zip(sources_in(folder / "test"), carried, strict=True)
    overlap = np.mean([np.mean(list(dice(source.read_labels().data, own).values())) for source, own in pairs])
    return Result(float(overlap), fitting, registering / len(carried), peak)


def run(name: str, folder: Path, n_threads: int) -> Result | str:
    """Or why it failed."""
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["TMPDIR"] = scratch  # ANTs and elastix leave their transforms behind
        try:
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                return pool.submit(measure, name, folder, n_threads, scratch).result()
        except (ImportError, RuntimeError, ValueError, BrokenProcessPool) as error:
            return " ".join(str(error).split())[-100:]


def kept_or_run(name: str, folder: Path, n_threads: int, store: Path) -> Result | str:
    if name.startswith("amala"):
        return run(name, folder, n_threads)
    digest = hashlib.sha256(f"{name} {n_threads} {processor()}".encode())
    for path in sorted(folder.glob("t*/[il]*/**/*")):
        digest.update(path.read_bytes() if path.is_file() else b"")
    path = store / f"{folder.name}-{name}-{digest.hexdigest()[:12]}.json"
    if path.exists():
        return Result(**json.loads(path.read_text()))
    if isinstance(result := run(name, folder, n_threads), Result):
        store.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".part").write_text(json.dumps(result._asdict()))
        path.with_suffix(".part").replace(path)
    return result


def noisy_copy(source: Path, target: Path, level: float) -> Path:
    """Of a set of NIfTI files."""
    import nibabel

    for part in ("train", "test"):
        shutil.copytree(source / part / "labels", target / part / "labels")
        (target / part / "images").mkdir()
        rng = np.random.default_rng(list(part.encode()))
        for path in sorted((source / part / "images").iterdir()):
            image = nibabel.load(path)
            data = image.get_fdata(dtype=np.float32)
            data += level * data.std() * rng.standard_normal(data.shape, np.float32)
            nibabel.save(nibabel.Nifti1Image(data, image.affine), target / part / "images" / path.name)
    return target


def summarize(results: dict[str, dict[str, Result]]) -> None:
    """amala beside each peer at its setting of highest Dice on each set."""
    kinds = {name.split(",")[0] for found in results.values() for name in found} - {"amala"}
    for kind in sorted(kinds):
        rows = []
        for set_name, found in results.items():
            if "amala" in found and (names := [name for name in found if name.split(",")[0] == kind]):
                best = max(names, key=lambda name: found[name].dice)
                ours, theirs = found["amala"], found[best]
                rows.append((set_name, f"{ours.dice:.3f}", f"{theirs.dice:.3f}", best, theirs.fit / ours.fit))
        if rows:
            mean = "geometric mean", "", "", "", geometric_mean(row[-1] for row in rows)
            print_table(("set", "amala", kind, "its best setting", "times faster"), [*rows, mean])


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="by default AMALA_DATA")
    parser.add_argument("--sets", nargs="+", help="by default all")
    parser.add_argument("--methods", nargs="+", default=DEFAULT_METHODS)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--keep", type=Path, default=Path(__file__).parent / "results/peers", help="their folder")
    parser.add_argument("--noise", type=float, help="add white noise of so many times each scan's own SD")
    arguments = parser.parse_args()
    for name in ("ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ[name] = str(arguments.threads)
    root = (arguments.folder or data_folder()).resolve()
    known = sorted(path.parents[1].name for path in root.glob("*/test/labels"))
    if not known or (unknown := set(arguments.sets or ()) - set(known)):
        parser.error(f"{root} has no SET/test/labels" + (f" for {', '.join(unknown)}" if known else ""))
    results: dict[str, dict[str, Result]] = {name: {} for name in arguments.sets or known}

    def rows(scratch: Path) -> Iterator[tuple]:
        for set_name, found in results.items():
            folder = root / set_name
            folder = noisy_copy(folder, scratch / set_name, arguments.noise) if arguments.noise else folder
            for name in arguments.methods:
                if isinstance(result := kept_or_run(name, folder, arguments.threads, arguments.keep), str):
                    yield set_name, name, f"failed: {result}", "", "", ""
                else:
                    found[name] = result
                    yield set_name, name, f"{result.dice:.4f}", f"{result.fit:.2f}", result.register, round(result.peak)

    print(f"{arguments.threads} threads; {machine()}")
    with tempfile.TemporaryDirectory() as scratch:
        print_table(("set", "method", "Dice", "fit, s", "register, s", "peak, MB"), rows(Path(scratch)))
    summarize(results)


if __name__ == "__main__":
    main()
