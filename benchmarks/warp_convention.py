"""Apply amala's warp files with ANTs, and compare the results with amala's own.

    pip install antspyx
    python benchmarks/warp_convention.py

ANTs writes each subject, amala reads it and writes the files of a random transform, and ANTs applies those.
The scans are oblique, flipped and anisotropic. Exits with 1 if ANTs and amala disagree.
"""

import sys
import tempfile
from pathlib import Path

import ants
import numpy as np
from scipy import linalg, ndimage

from amala.imaging.image import Grid, Image
from amala.imaging.transform import SubjectTransform
from amala.io.export import write_image, write_inverse_warp, write_labels, write_warp
from amala.io.inputs.sources import read_image
from amala.io.views import View

CASES = {"2D PNG": ("png", (112, 64)), "2D NIfTI": ("nii.gz", (90, 80)), "3D NIfTI": ("nii.gz", (40, 50, 36))}
# Grey levels run from 0 to 255. A voxel on the very edge, or tied between labels, may fall on either side.
GREY_TOLERANCE = 0.05
JACOBIAN_TOLERANCE = 0.02  # ANTs differentiates over five voxels, amala over three
STRAY_SHARE = 1e-3


def oblique_axes(rng: np.random.Generator, ndim: int) -> np.ndarray:
    generator = rng.normal(size=(ndim, ndim))
    return linalg.expm(generator - generator.T)


def centre(grid: Grid) -> np.ndarray:
    return (grid.grid_to_world @ [*(np.array(grid.shape) - 1) / 2, 1])[:-1]


def write_subject(path: Path, shape: tuple[int, ...], rng: np.random.Generator) -> None:
    ndim, noise = len(shape), ndimage.gaussian_filter(rng.normal(size=shape), 3)
    image = ants.from_numpy(((noise - noise.min()) / np.ptp(noise) * 255).astype(np.uint8))
    if path.suffix != ".png":
        image.set_spacing([0.8, 1.3, 1.7][:ndim])
        image.set_origin([-40, 25, 60][:ndim])
        image.set_direction(oblique_axes(rng, ndim) * [-1, 1, 1][:ndim])
    ants.image_write(image, str(path))


def draw_transform(subject: Image, rng: np.random.Generator) -> SubjectTransform:
    """An affine map and a bend of up to three voxels, onto a template with a grid of its own."""
    ndim, template = subject.grid.ndim, Grid.of_array(tuple(length + 4 for length in subject.grid.shape))
    if subject.kind == "scan":
        to_world = np.eye(ndim + 1)
        to_world[:-1, :-1] = oblique_axes(rng, ndim) * [1.2, 0.9, 1.5][:ndim]
        to_world[:-1, -1] = rng.normal(0, 30, ndim)
        template = Grid(template.shape, to_world)
    affine = np.eye(ndim + 1)
    affine[:-1, :-1] = 1.1 * linalg.expm(rng.normal(0, 0.1, (ndim, ndim)))
    affine[:-1, -1] = centre(template) - affine[:-1, :-1] @ centre(subject.grid)
    bend = ndimage.gaussian_filter(rng.normal(size=(ndim, *template.shape)), (0, *[8] * ndim))
    return SubjectTransform(subject.grid, template, affine, (3 * bend / np.abs(bend).max()).astype(np.float32))


def compare(path: Path, rng: np.random.Generator) -> dict[str, tuple[np.ndarray, float]]:
    """For each result, the gaps between ANTs' and ours, and the gap that is allowed."""
    subject, folder = read_image(path), path.parent
    transform = draw_transform(subject, rng)
    own, template, kind = subject.grid, transform.template_grid, subject.kind
    warped = np.nan_to_num(transform.to_template(subject.data))
    labels = np.array([0, 2, 1000])[np.digitize(warped, [100, 150])]
    views = View.of(template, kind), View.of(own, kind)
    [warp] = map(str, write_warp(folder / "warp", transform, *views))
    [inverse_warp] = map(str, write_inverse_warp(folder / "inverse_warp", transform, *views))
    files = {
        "subject": [path],
        "warped": write_image(folder / "warped", warped, template, kind),
        "back": write_image(folder / "back", np.nan_to_num(transform.to_subject(warped)), own, kind),
        "labels": write_labels(folder / "labels", labels, template, kind),
        "carried": write_labels(folder / "carried", transform.to_subject(labels, labels=True), own, kind),
        "jacobian": write_image(folder / "jacobian", transform.jacobian(), template, kind),
    }
    images = {name: ants.image_read(str(paths[0])) for name, paths in files.items()}

    def gap(field: str, moving: str, fixed: str, ours: str, interpolator: str = "linear") -> np.ndarray:
        theirs = ants.apply_transforms(images[fixed], images[moving], [field], interpolator=interpolator)
        return theirs.numpy() - images[ours].numpy()

    jacobian = ants.create_jacobian_determinant_image(images["warped"], warp)
    inner = (slice(3, -3),) * own.ndim
    return {
        "warp": (gap(warp, "subject", "warped", "warped"), GREY_TOLERANCE),
        "inverse warp": (gap(inverse_warp, "warped", "subject", "back"), GREY_TOLERANCE),
        "labels": (gap(inverse_warp, "labels", "subject", "carried", "genericLabel"), 0),
        "Jacobian": ((jacobian.numpy() - images["jacobian"].numpy())[inner], JACOBIAN_TOLERANCE),
    }


def main() -> int:
    print(f"{'':24}{'mean gap':>10}{'largest':>10}{'voxels beyond tolerance':>25}")
    agree = True
    for name, (extension, shape) in CASES.items():
        rng = np.random.default_rng(0)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, f"subject.{extension}")
            write_subject(path, shape, rng)
            results = compare(path, rng)
        for result, (gaps, tolerance) in results.items():
            gaps = np.abs(gaps)
            n_stray = np.count_nonzero(~(gaps <= tolerance))
            agree &= n_stray <= STRAY_SHARE * gaps.size
            print(f"{name:10}{result:14}{gaps.mean():10.1e}{gaps.max():10.1e}{f'{n_stray} of {gaps.size}':>25}")
    print("ANTs agrees" if agree else "ANTs DISAGREES")
    return int(not agree)


if __name__ == "__main__":
    sys.exit(main())
