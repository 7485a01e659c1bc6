"""Whether what amala prints is right: bias of the estimates, spread of the samples, and coverage of the intervals.

    python benchmarks/calibration.py [simulated] [labelled] [sampling]

All fits have the default options, except that simulated images get the paper's small deformations.
"""

from typing import NamedTuple

import numpy as np
from common import LABELLED_SETS, data_folder, print_table, reference_labels, run_parts
from overlap import dice
from paper_model import PaperModel

import amala

FEWEST_VOXELS = 100  # of a structure, as for Dice
CASES = [  # the model, and the numbers of images
    (PaperModel((32, 32), 0.3), (20, 80, 320)),
    (PaperModel((32, 32), 1.0), (20, 80, 320)),
    (PaperModel((32, 32), 0.3, size=0.25), (80,)),
    (PaperModel((32, 32), 0.3, size=2.0), (80,)),
    (PaperModel((96, 96), 0.3), (40,)),
    (PaperModel((96, 96), 1.0), (40,)),
    (PaperModel((20, 20, 20), 0.3), (20, 80)),
    (PaperModel((20, 20, 20), 1.0), (20, 80)),
    (PaperModel((40, 40, 40), 0.5), (20,)),
]


class Recovery(NamedTuple):
    """Variances are ratios to those of the very images that were fitted, so that drawing those adds no error."""

    template: float  # its error, over that of the plain mean
    noise: float
    gamma: float  # the trace
    first_mode: float
    gamma_error: float  # of the covariance of the first ten modes, against the model's, in the Frobenius norm
    converged: bool


def recover(model: PaperModel, n: int, seed: int = 0, **options: object) -> tuple[amala.Atlas, Recovery]:
    images, labels, fields = model.draw(n, seed)
    atlas = amala.Atlas(deformation="small", random_state=seed, **options).fit(images, labels=labels)
    ours, plain = (np.std(image - model.template) for image in (atlas.template_, images.mean(axis=0)))
    variances = np.square(np.linalg.svd(fields.reshape(n, -1), compute_uv=False)) / (n - 1) / images[0].size
    modes = atlas.principal_modes(10)
    found, true = _along_axes(modes.displacement).reshape(10, -1), model.root.reshape(len(model.root), -1)
    square = [np.square(a @ b.T, dtype=float).sum() for a, b in ((found, found), (found, true), (true, true))]
    return atlas, Recovery(
        float(ours / plain),
        atlas.noise_variance_ / model.noise**2,
        float(atlas.variances_.sum() / variances.sum()),
        float(modes.variance[0] / variances[0]),
        float(np.sqrt((square[0] - 2 * square[1]) / square[2] + 1)),
        atlas.converged_,
    )


def _along_axes(vectors: np.ndarray) -> np.ndarray:
    """From (n, *shape, ndim) in the world, where x runs along a picture's columns, to (n, ndim, *shape)."""
    return np.moveaxis(vectors[..., ::-1] if vectors.shape[-1] == 2 else vectors, -1, 1)


def coverage(atlas: amala.Atlas, model: PaperModel, n: int, seed: int = 1) -> float:
    """Of 90 % intervals for the ball's volume, on new images."""
    images, labels, _ = model.draw(n, 1000 + seed)
    low, high = np.transpose([one.volume_intervals(0.9)[1] for one in atlas.register(images)])
    volumes = labels.reshape(n, -1).sum(axis=1)
    return float(np.mean((low <= volumes) & (volumes <= high)))


def error_over_sd(atlas: amala.Atlas, model: PaperModel, n: int) -> float:
    """The error of new images' displacements over their `displacement_sd`, both root mean squares."""
    images, _, fields = model.draw(n, 2000)
    found = atlas.register(images, n_draws=20)
    errors = _along_axes(np.array([one.inverse_warp for one in found])) - fields
    return float(np.sqrt(np.square(errors).sum(axis=1).mean() / np.mean([one.displacement_sd**2 for one in found])))


def simulated() -> None:
    """Means over three populations."""

    def row(model: PaperModel, n: int) -> tuple:
        atlases, results = zip(*(recover(model, n, seed) for seed in range(3)), strict=True)
        covered = np.mean([coverage(atlas, model, 60, seed) for seed, atlas in enumerate(atlases)])
        *ratios, converged = np.mean(results, axis=0)
        case = " × ".join(map(str, model.shape)), model.noise, model.size, n  # noqa: RUF001
        ends = f"{covered:.0%}", f"{error_over_sd(atlases[0], model, 8):.2f}", round(3 * converged)
        return *case, *(f"{ratio:.2f}" for ratio in ratios), *ends

    case = "voxels", "noise SD", "size", "images"
    ratios = "template's error", "noise variance", "Gamma", "first mode", "Gamma's error"
    header = *case, *ratios, "intervals cover", "error over SD", "converged, of 3"
    print_table(header, (row(model, n) for model, counts in CASES for n in counts))


def _log_volumes(maps: list[np.ndarray], voxels: list[float], values: np.ndarray) -> np.ndarray:
    counts = np.array([np.bincount(one.ravel(), minlength=values.max() + 1)[values] for one in maps])
    return np.log(np.maximum(counts, 0.5) * np.array(voxels)[:, None])


def labelled() -> None:
    """Over the structures that every subject has with enough voxels. Errors are those of log volumes."""

    def row(name: str) -> tuple:
        folder, known, held_out = data_folder() / name, reference_labels(name, "train"), reference_labels(name, "test")
        held_out += reference_labels(name, "more") if (has_more := (folder / "more").exists()) else []
        atlas = amala.Atlas(random_state=0).fit(folder / "train/images", labels=folder / "train/labels")
        sizes = [np.bincount(one.data.ravel(), minlength=atlas.label_map_.max() + 1) for one in known + held_out]
        values = np.array([k for k in range(1, min(map(len, sizes))) if min(x[k] for x in sizes) >= FEWEST_VOXELS])
        trained, true = (
            _log_volumes([one.data for one in maps], [one.grid.spacing.prod() for one in maps], values)
            for maps in (known, held_out)
        )
        n_tens = 100 if atlas.template_.size < 200_000 else 20
        drawn = [atlas.sample(10, return_labels=True, random_state=seed)[1] for seed in range(n_tens)]
        drawn_sd = np.vstack([_log_volumes(list(maps), [1.0] * 10, values) for maps in drawn]).std(axis=0, ddof=1)
        spread = drawn_sd / trained.std(axis=0, ddof=1)

        found = [one for part in ["test"] + ["more"] * has_more for one in atlas.register(folder / part / "images")]
        errors = np.log([[max(one.volumes[k], 1e-9) for k in values] for one in found]) - true
        ends = np.log(np.maximum([list(map(one.volume_intervals(0.9).get, values)) for one in found], 1e-9))
        covered, widths = (ends[..., 0] <= true) & (true <= ends[..., 1]), np.diff(ends) / 2
        bias = f"{errors.mean():+.1%} ± {errors.mean(axis=1).std(ddof=1) / np.sqrt(len(errors)):.1%}"
        spreads = f"{np.median(spread):.2f} ({spread.min():.2f} to {spread.max():.2f})"
        return name, len(values), spreads, bias, f"{covered.mean():.0%} of {covered.size}", f"{np.median(widths):.2f}"

    header = "set", "structures", "spread of samples, median (range)", "bias", "intervals cover", "half width"
    print_table(header, map(row, LABELLED_SETS))


def sampling() -> None:
    """What the sampler buys over the most probable deformations, and what more of it buys."""
    methods = {"modes alone": {"sampler": "fam"}, "default": {}, "n_iter=60": {"n_iter": 60}}
    models = [PaperModel((32, 32), 1.0), PaperModel((96, 96), 1.0), PaperModel((40, 40, 40), 0.5)]
    rows = (
        (model.shape, model.noise, name, *recover(model, 40, **options)[1][:4])
        for model in models
        for name, options in methods.items()
    )
    print_table(("voxels", "noise SD", "fit", "template's error", "noise variance", "Gamma", "first mode"), rows)

    def real(name: str, method: str) -> tuple:
        folder = data_folder() / name
        atlas = amala.Atlas(random_state=0, **methods[method])
        atlas.fit(folder / "train/images", labels=folder / "train/labels")
        pairs = zip(reference_labels(name, "test"), atlas.register(folder / "test/images"), strict=True)
        overlap = np.mean([np.mean(list(dice(truth.data, one.labels).values())) for truth, one in pairs])
        return name, method, f"{overlap:.3f}", atlas.noise_variance_**0.5, atlas.history_["deformation_sd"][-1]

    rows = (real(name, method) for name in ("callosum", "hippocampus") for method in methods)
    print_table(("set", "fit", "Dice", "noise SD", "deformation SD"), rows)


if __name__ == "__main__":
    run_parts(__doc__, simulated, labelled, sampling)
