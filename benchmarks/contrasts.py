"""Images in another contrast than the atlas's.

    python benchmarks/contrasts.py [register] [fit]

The FLAIR scans are real. The other contrasts are made from the test images: by a map of their grey levels, and for
heads also with the help of their labels, so that one grey level of the T1 becomes several.
"""

import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from channels import mean_dice
from common import data_folder, print_table, reference_labels, run_parts
from scipy import ndimage

import amala
from amala.io import export
from amala.io.inputs.sources import collect_sources


def _tissues(grey: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The share of each voxel that is in the skull, in the head, and bone; and all are smooth."""
    brain = ndimage.binary_fill_holes(ndimage.binary_closing(labels > 0, iterations=3))
    head = ndimage.binary_fill_holes(ndimage.binary_closing(grey > 0.15, iterations=4))
    bone = ndimage.binary_dilation(brain, iterations=4) & ~brain & (grey < 0.3)
    return tuple(ndimage.gaussian_filter(mask.astype(float), 0.6) for mask in (brain, head, bone))


def like_t2(grey: np.ndarray, labels: np.ndarray) -> np.ndarray:
    brain = _tissues(grey, labels)[0]
    return brain * np.clip(1.1 - 0.9 * grey / np.quantile(grey[labels > 0], 0.95), 0.1, 1) + (1 - brain) * 0.5 * grey


def like_ct(grey: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """In Hounsfield units: the brain has next to no contrast."""
    brain, head, bone = _tissues(grey, labels)
    soft = np.interp(grey / np.quantile(grey[labels > 0], 0.95), [0.25, 0.6, 1], [8, 38, 28])
    return -1000 * (1 - head) + 1200 * bone + brain * soft + np.random.default_rng(0).normal(0, 2, grey.shape)


MAPS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "as it is": lambda grey, _: grey,
    "inverted": lambda grey, _: 1 - grey,
    "gamma 0.4": lambda grey, _: grey**0.4,
    "gamma 2.5": lambda grey, _: grey**2.5,
    "folded": lambda grey, _: np.sin(np.pi * np.minimum(grey, 1) * 0.9),
    "like T2": like_t2,
    "like CT": like_ct,
}


def remapped(name: str, part: str, kinds: list[str], folder: Path) -> list[Path]:
    """A labelled set's images, which take these maps in turn."""
    home, paths = data_folder() / name / part, []
    for number, source in enumerate(collect_sources(home / "images", labels=home / "labels")):
        image, kind = source.read(), kinds[number % len(kinds)]
        low, high = np.quantile(image.data, [0, 0.995])
        data = MAPS[kind]((image.data - low) / (high - low), source.read_labels().data)
        (folder / kind).mkdir(exist_ok=True)
        paths += export.write_image(folder / kind / source.name, data, image.grid, image.kind)
    return paths


def _outcome(truths: list, found: list[amala.Registration]) -> tuple[str, str, int]:
    n_foreign = sum("another contrast" in one.pose for one in found)
    overlap = mean_dice([one.data for one in truths], found)
    return f"{overlap:.3f}", f"{n_foreign} of {len(found)}", sum(bool(one.flag) for one in found)


def register() -> None:
    def rows(name: str) -> list[tuple]:
        folder, truths = data_folder() / name, reference_labels(name, "test")
        atlas = amala.Atlas(random_state=0).fit(folder / "train/images", labels=folder / "train/labels")
        with tempfile.TemporaryDirectory() as scratch:
            kinds = [kind for kind in MAPS if name == "elderly" or not kind.startswith("like")]
            found = [
                (name, x, *_outcome(truths, atlas.register(remapped(name, "test", [x], Path(scratch))))) for x in kinds
            ]
        if name == "elderly":
            truths = reference_labels(name, "test", "flair", "flair_labels")
            found.append((name, "FLAIR", *_outcome(truths, atlas.register(folder / "test/flair"))))
        return found

    header = "set", "test images", "Dice", "taken for another contrast", "flagged"
    print_table(header, (row for name in ("callosum", "hippocampus", "elderly") for row in rows(name)))


def fit() -> None:
    """The test images are as they were."""

    def row(name: str, kinds: list[str]) -> tuple:
        train = data_folder() / name / "train"
        with tempfile.TemporaryDirectory() as scratch:
            labels = sorted((train / "labels").iterdir())
            if "FLAIR" in kinds:
                images = sorted((train / "images").iterdir())
                images[1::2], labels[1::2] = (sorted((train / x).iterdir())[1::2] for x in ("flair", "flair_labels"))
            else:
                images = remapped(name, "train", kinds, Path(scratch))
            atlas = amala.Atlas(random_state=0).fit(images, labels=labels)
        table, found = atlas.subjects_, atlas.register(data_folder() / name / "test/images")
        n_foreign = sum("another contrast" in pose for pose in table["pose"])
        overlap = _outcome(reference_labels(name, "test"), found)[0]
        return name, ", ".join(dict.fromkeys(kinds)), overlap, f"{n_foreign} of {len(images)}", table["outlier"].sum()

    cases = [
        (name, kinds)
        for name in ("callosum", "hippocampus")
        for kinds in (["as it is"], ["as it is", "folded"], ["as it is", "inverted", "gamma 2.5", "as it is", "folded"])
    ]
    cases += [("elderly", ["as it is", other]) for other in ("as it is", "gamma 2.5", "like T2", "FLAIR")]
    print_table(("set", "training images", "Dice", "taken for another contrast", "flagged"), (row(*x) for x in cases))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", message="Flagged|Took")  # the tables count them
    run_parts(__doc__, register, fit)
