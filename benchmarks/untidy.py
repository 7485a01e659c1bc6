"""Images as strangers bring them: whether failures are flagged, and what finding the pose gains and costs.

    python benchmarks/untidy.py [flags] [poses] [--sets SET...]

flags: each set's atlas registers its test subjects as they are, and a few of them spoilt in each of several ways.
A failure has under half the median Dice of the unspoilt ones; a good subject is unspoilt and no failure. A second
fit has a spoilt image among every five, and is given no labels, which would betray them.

poses: each set upright, upright with pose_search=False, and with every image turned at random.
"""

import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import count, cycle
from pathlib import Path
from typing import NamedTuple

import nibabel
import numpy as np
from common import LABELLED_SETS, best_time, data_folder, machine, make_parser, print_table
from overlap import dice
from PIL import Image
from scipy import ndimage
from scipy.spatial.transform import Rotation

import amala
from amala.imaging.alignment.build import build_frame
from amala.imaging.alignment.search import Freedom
from amala.io.inputs.sources import collect_sources

N_SPOILT = 3  # subjects, in each way


class Scan(NamedTuple):
    image: np.ndarray
    labels: np.ndarray
    affine: np.ndarray | None  # a picture has none


def load(name: str, part: str) -> list[Scan]:
    scans = []
    for file in sorted((data_folder() / name / part / "images").iterdir()):
        files = file, file.parents[1] / "labels" / file.name
        if file.suffix == ".png":
            scans.append(Scan(*(np.asarray(Image.open(one)) for one in files), None))
        else:
            image, labels = map(nibabel.load, files)
            scans.append(Scan(image.get_fdata(dtype="f4"), np.asarray(labels.dataobj), image.affine))
    return scans


def turned(scan: Scan, rng: np.random.Generator) -> Scan:
    """A picture on a larger canvas whose corners continue its edge; a volume under a wrong header."""
    if scan.affine is None:
        degrees = rng.uniform(0, 360)
        image = ndimage.rotate(scan.image, degrees, order=1, mode="nearest")
        return Scan(image, ndimage.rotate(scan.labels, degrees, order=0), None)
    rotation = nibabel.affines.from_matvec(Rotation.from_quat(rng.normal(size=4)).as_matrix())
    return scan._replace(affine=rotation @ scan.affine)


def mirrored(scan: Scan, rng: np.random.Generator) -> Scan:
    """Left and right are swapped in the voxels, and not in the header."""
    axis = 1 if scan.affine is None else int(np.abs(scan.affine[0, :3]).argmax())
    return Scan(np.flip(scan.image, axis), np.flip(scan.labels, axis), scan.affine)


def noise(scan: Scan, rng: np.random.Generator) -> Scan:
    return scan._replace(image=rng.permutation(scan.image.ravel()).reshape(scan.image.shape))


def shuffled(scan: Scan, rng: np.random.Generator) -> Scan:
    """In four slabs along each axis, as from files that were stacked in the wrong order."""
    orders = ([np.array_split(np.arange(size), 4)[k] for k in (2, 0, 3, 1)] for size in scan.image.shape)
    return scan._replace(image=scan.image[np.ix_(*map(np.concatenate, orders))])


def stretched(scan: Scan, rng: np.random.Generator) -> Scan:
    """The first axis has 2.5 times its true spacing."""
    if scan.affine is None:
        return Scan(np.repeat(scan.image, 5, 0)[::2], np.repeat(scan.labels, 5, 0)[::2], None)
    return scan._replace(affine=scan.affine @ np.diag([2.5, 1, 1, 1]))


def cropped(scan: Scan, rng: np.random.Generator) -> Scan:
    """To what lies on one side of the labels' centre, along two axes."""
    window = tuple(slice(round(middle)) for middle in ndimage.center_of_mass(scan.labels > 0)[:2])
    return Scan(scan.image[window], scan.labels[window], scan.affine)


def stranger(scan: Scan, rng: np.random.Generator) -> Scan:
    """Another set's image, resized, under this subject's header and labels."""
    names = ("callosum", "chest", "wings") if scan.affine is None else ("hippocampus", "mouse", "cardiac")
    others = [own.image for own in (load(name, "test")[0] for name in names)]
    others.sort(key=lambda other: abs(np.log(np.divide(other.shape, scan.image.shape))).sum())  # its own set first
    other = others[rng.integers(1, 3)]
    return scan._replace(image=ndimage.zoom(other, np.divide(scan.image.shape, other.shape), order=1))


FAULTS: Sequence[Callable[[Scan, np.random.Generator], Scan]] = stranger, shuffled, noise, stretched, cropped, mirrored


class Bench:
    def __init__(self, root: Path) -> None:
        self._folders = (root / str(number) for number in count())

    def save(self, scans: Sequence[Scan]) -> tuple[Path, Path]:
        folders = tuple(next(self._folders) for _ in range(2))
        for folder, kind, dtype in zip(folders, ("image", "labels"), ("f4", "i2"), strict=True):
            folder.mkdir()
            for number, scan in enumerate(scans):
                data = getattr(scan, kind)
                if scan.affine is None:
                    Image.fromarray(np.ascontiguousarray(data)).save(folder / f"{number:03}.png")
                else:
                    nibabel.save(nibabel.Nifti1Image(data.astype(dtype), scan.affine), folder / f"{number:03}.nii")
        return folders[0], folders[1]

    def fit(self, scans: Sequence[Scan], **options: object) -> tuple[amala.Atlas, float]:
        """Also the processor's seconds."""
        (images, labels), start = self.save(scans), time.process_time()
        atlas = amala.Atlas(random_state=0, n_jobs=1, **options).fit(images, labels=labels)
        return atlas, time.process_time() - start

    def register(self, atlas: amala.Atlas, scans: Sequence[Scan]) -> tuple[np.ndarray, np.ndarray]:
        """Each one's Dice, and whether it is flagged."""
        found = atlas.register(self.save(scans)[0])
        overlaps = (dice(scan.labels, one.labels).values() for scan, one in zip(scans, found, strict=True))
        return np.array([np.mean(list(own)) for own in overlaps]), np.array([bool(one.flag) for one in found])


def share(flagged: np.ndarray) -> str:
    return f"{np.sum(flagged)} of {len(flagged)}"


def flags(bench: Bench, name: str) -> tuple:
    rng, train, test = np.random.default_rng(0), load(name, "train"), load(name, "test")
    atlas = bench.fit(train)[0]
    overlap, flagged = bench.register(atlas, test)
    least = np.median(overlap) / 2
    good, failed = [*flagged[overlap >= least], *atlas.subjects_["outlier"]], [*flagged[overlap < least]]
    missed = Counter({"as it is": failed.count(False)})
    for fault in FAULTS:
        overlap, flagged = bench.register(atlas, [fault(scan, rng) for scan in test[:N_SPOILT]])
        failed += [*flagged[overlap < least]]
        missed[fault.__name__] = np.sum(~flagged & (overlap < least))

    faults: Iterator = cycle(FAULTS)
    is_spoilt = np.arange(len(train)) % 5 == 2
    spoilt = [next(faults)(scan, rng) if chosen else scan for scan, chosen in zip(train, is_spoilt, strict=True)]
    flagged = amala.Atlas(random_state=0, n_jobs=1).fit(bench.save(spoilt)[0]).subjects_["outlier"]
    in_fit = share(flagged[bench.register(atlas, spoilt)[0] < least]), share(flagged[~is_spoilt])
    return name, share(failed), share(good), ", ".join(f"{n} {kind}" for kind, n in missed.items() if n), *in_fit


def poses(bench: Bench, name: str) -> tuple:
    rng, train, test = np.random.default_rng(0), load(name, "train"), load(name, "test")
    runs = [bench.fit(train, pose_search=search) for search in (False, True)]
    overlaps = [bench.register(atlas, test)[0].mean() for atlas, _ in runs]
    # Two whole fits differ more by chance than by the search, so only the step that searches is timed again.
    images = [source.read() for source in collect_sources(bench.save(train)[0])]
    plain, searching = (best_time(lambda x=x: build_frame([*images], freedom=Freedom(x)), 3) for x in (False, True))
    train, test = ([turned(scan, rng) for scan in scans] for scans in (train, test))
    overlaps.append(bench.register(bench.fit(train)[0], test)[0].mean())
    return name, *(f"{overlap:.3f}" for overlap in overlaps), f"{(searching - plain) / runs[0][1]:.0%}"


HEADERS = {
    flags: ("set", "failures flagged", "good ones flagged", "missed", "in a fit: failures", "good ones"),
    poses: ("set", "Dice without the search", "with it", "turned at random", "time that it adds to a fit"),
}


def main() -> None:
    parser, parts = make_parser(__doc__), {part.__name__: part for part in HEADERS}
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--sets", nargs="+", default=LABELLED_SETS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(machine())
    with tempfile.TemporaryDirectory() as root:
        bench = Bench(Path(root))
        for part in map(parts.__getitem__, arguments.parts):
            print_table(HEADERS[part], (part(bench, name) for name in arguments.sets))


if __name__ == "__main__":
    main()
