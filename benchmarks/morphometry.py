"""Morphometry on real images. The first two parts use an atlas of the 47 training callosa.

shuffled   the share of studies that find anything when the covariates are shuffled
planted    whether an atrophy that is planted in half of the subjects is found in its place
heads      the volumes of the hippocampi (47, 48) and lateral ventricles (51, 52) against age, in whole heads
"""

import tempfile
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas
from common import data_folder, print_table, run_parts, timed
from PIL import Image
from scipy import ndimage, stats

import amala
from amala.estimators.base import fit_of, new_sources
from amala.models.regression.permutation import PermutationTest, joined
from amala.pipeline.measures import measure

N_STUDIES, N_PERMUTATIONS, LEVEL = 1000, 199, 0.05
WIDTH = 7.0  # pixels: the SD of the planted pinch


@cache
def atlas() -> amala.Atlas:
    folder = data_folder() / "callosum/train"
    return amala.Atlas(random_state=0).fit(folder / "images", labels=folder / "labels")


def held_out() -> list[Path]:
    return sorted((data_folder() / "callosum/test/images").glob("*.png"))


def shuffled() -> None:
    """The images are registered once, and each study draws its subjects and covariates anew."""
    model, region = atlas(), np.ones(atlas().template_.shape, bool)
    measures = measure(model, fit_of(model).fitted, new_sources(model, held_out()), region, None)
    values = measures.log_jacobians[measures.table["flag"] == ""]
    values = values[:, np.isfinite(values).all(axis=0)]
    size = stats.zscore(values.mean(axis=1))  # a real trait, on which every voxel depends
    print(f"{len(values)} subjects, {values.shape[1]} pixels, {N_STUDIES} studies of {N_PERMUTATIONS} permutations")

    def share(n_subjects: int, nuisance: str) -> str:
        rng, n_found = np.random.default_rng(n_subjects), 0
        for seed in range(N_STUDIES):
            rows = rng.permutation(len(values))[:n_subjects]
            other = rng.permutation(n_subjects) % 2 if nuisance == "sex" else size[rows]
            age = rng.standard_normal(n_subjects) + (0 if nuisance == "sex" else other)
            test = PermutationTest(np.column_stack([np.ones(n_subjects), age, other]), [1], N_PERMUTATIONS, seed)
            found = joined(test(values[rows, piece]) for piece in test.pieces(values.shape[1]))
            n_found += found.corrected_p().min() <= LEVEL
        low, high = stats.binomtest(int(n_found), N_STUDIES).proportion_ci()
        return f"{n_found / N_STUDIES:.1%} ({low:.1%} to {high:.1%})"

    rows = ([n, share(n, "sex"), share(n, "size")] for n in (12, len(values)))
    print_table(["Subjects", "Age, given a shuffled sex", "Age, given a real size that goes with it"], rows)


def planted() -> None:
    """The pinch lies at the thickest point of the back of each subject's own outline: its splenium."""
    more = sorted((data_folder() / "callosum/more/images").glob("*.png"))
    populations = held_out(), [more[row] for row in np.random.default_rng(0).permutation(len(more))[:200]]
    header = ["Subjects", "Loss at the centre", "Pixels found", f"Of them beyond {2 * WIDTH:g} pixels", "Least p"]
    rows = (study(files, loss) for files in populations for loss in (0.0, 0.2, 0.4))
    print_table([*header, "Peak from the centre, pixels", "Change at the centre"], rows)


def study(files: list[Path], loss: float) -> list[object]:
    centre, is_patient = splenium(atlas().label_map_), np.random.default_rng(0).permutation(len(files)) % 2 == 1
    table = {"name": [file.stem for file in files], "group": np.where(is_patient, "patient", "control")}
    with tempfile.TemporaryDirectory() as folder:
        for file, is_ill in zip(files, is_patient, strict=True):
            pinched(file, loss * is_ill).save(Path(folder, file.name))
        result = amala.morphometry(atlas(), folder, covariates=table, formula="group")
    t, effect, p = (maps["group_patient"] for maps in (result.t, result.effect, result.p))
    distances = np.linalg.norm(np.indices(t.shape) - centre[:, None, None], axis=0)
    counts = np.sum(p <= LEVEL), np.sum((p <= LEVEL) & (distances > 2 * WIDTH))
    peak, change = float(distances.flat[np.abs(t).argmax()]), np.expm1(effect[tuple(centre)])
    return [result.subjects["used"].sum(), f"{loss:.0%}", *counts, float(p.min()), peak, f"{change:.0%}"]


def heads() -> None:
    """The two sets come from different studies, whose effect is mixed with that of age."""
    sets, parts = [data_folder() / name for name in ("brains", "elderly")], ("train", "test")
    model = amala.Atlas(spacing=4, random_state=0).fit(sets[0] / "train/images", labels=sets[0] / "train/labels")
    table = pandas.concat([pandas.read_csv(folder / "participants.csv") for folder in sets])
    images = [folder / part / "images" for folder in sets for part in parts]
    result, seconds = timed(amala.morphometry, model, images, covariates=table, formula="age + sex")
    print(f"{result}, {result.tested.sum()} voxels, {seconds:.0f} s")
    regions = pandas.DataFrame(result.regions).query("term == 'age' and label in (47, 48, 51, 52)")
    print_table(list(regions), regions.values.tolist())


def splenium(outline: np.ndarray) -> np.ndarray:
    depth = ndimage.gaussian_filter(ndimage.distance_transform_edt(outline > 0), 1)
    depth[:, : round(np.quantile(np.nonzero(outline)[1], 0.7))] = 0
    return np.array(np.unravel_index(depth.argmax(), depth.shape))


def pinched(file: Path, loss: float) -> Image.Image:
    """Controls are pinched by nothing. Cubic interpolation keeps the patients about as sharp."""
    image = np.asarray(Image.open(file).convert("L"), float)
    voxels = np.indices(image.shape)
    offsets = voxels - splenium(np.asarray(Image.open(file.parent.parent / "labels" / file.name)))[:, None, None]
    pull = ((1 - loss) ** -0.5 - 1) * offsets * np.exp(-np.square(offsets).sum(axis=0) / (2 * WIDTH**2))
    moved = ndimage.map_coordinates(image, voxels + pull, mode="nearest")
    return Image.fromarray(np.rint(moved).clip(0, 255).astype(np.uint8))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", message="Did not test|Flagged")
    run_parts(__doc__, shuffled, planted, heads)
