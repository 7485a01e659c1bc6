"""Overlap, time and memory of amala and its peers, each in a fresh process with the same threads.

    pip install antspyx itk-elastix
    python benchmarks/peers.py hippocampus ants amala amala,deformation=small

A method is amala, ants, ants-tuned or elastix; options of amala.Atlas may follow amala after commas.
Each is fitted on train/images, votes train/labels into its template and carries them to test/images. Dice is
the mean over the structures of at least 100 voxels. Speeds are relative to the first method.
"""

import os
import resource
import shutil
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from common import SCAN_SETS, data_folder, machine, make_parser, parse_option, print_table, timed
from methods import METHODS
from overlap import dice


def files(folder: Path) -> tuple[list[Path], list[Path]]:
    return sorted((folder / "images").iterdir()), sorted((folder / "labels").iterdir())


def measure(name: str, train: Path, test: Path, n_threads: int) -> tuple[float, float, float, float]:
    """Dice, seconds to fit, seconds to register an image, and the peak megabytes up to the end of the fit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # ANTs prints from C++
    kind, *options = name.split(",")
    method = METHODS[kind](n_threads, **dict(map(parse_option, options)))
    fitting = timed(method.fit, *files(train))[1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    method.vote(*files(train))
    images, labels = files(test)
    carried, registering = timed(method.register, images)
    pairs = zip(map(method.read_labels, labels), carried, strict=True)
    overlap = np.mean([np.mean(list(dice(*pair).values())) for pair in pairs])
    return float(overlap), fitting, registering / len(images), peak


def noisy_copy(source: Path, target: Path, level: float) -> Path:
    import nibabel

    shutil.copytree(source / "labels", target / "labels")
    (target / "images").mkdir()
    rng = np.random.default_rng(list(source.name.encode()))
    for path in files(source)[0]:
        image = nibabel.load(path)
        data = image.get_fdata(dtype=np.float32)
        data += level * data.std() * rng.standard_normal(data.shape, np.float32)
        nibabel.save(nibabel.Nifti1Image(data, image.affine), target / "images" / path.name)
    return target


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("set", choices=SCAN_SETS)
    parser.add_argument("methods", nargs="*", default=["ants", "amala"])
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    parser.add_argument("--split", default="test", help="the folder of subjects to score")
    parser.add_argument("--noise", type=float, help="add white noise of so many times each scan's own SD")
    arguments = parser.parse_intermixed_args()
    for name in ("ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS", "OMP_NUM_THREADS"):
        os.environ[name] = str(arguments.threads)

    def rows(train: Path, test: Path):
        first = None
        for name in arguments.methods:
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                overlap, *times, peak = pool.submit(measure, name, train, test, arguments.threads).result()
            first = first or times
            ratios = [theirs / ours for theirs, ours in zip(first, times, strict=True)]
            yield name, f"{overlap:.4f}", f"{times[0]:.2f}", ratios[0], times[1], ratios[1], round(peak)

    print(f"{arguments.set}, {arguments.threads} threads; {machine()}")
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["TMPDIR"] = scratch  # ANTs leaves its transforms behind
        folders = [data_folder() / arguments.set / split for split in ("train", arguments.split)]
        if arguments.noise:
            folders = [noisy_copy(one, Path(scratch, one.name), arguments.noise) for one in folders]
        header = ("method", "Dice", "fit, s", "times faster", "register, s", "times faster", "peak, MB")
        print_table(header, rows(*folders))


if __name__ == "__main__":
    main()
