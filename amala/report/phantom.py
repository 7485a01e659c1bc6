"""The demo's population, and its estimate beside the truth."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

from amala._checks import seed_from
from amala.estimators.atlas import Atlas
from amala.imaging.image import Grid
from amala.io.export import write_labels
from amala.io.storage import atomic_path
from amala.report.pictures import grey_picture

N_IMAGES, SHAPE, NOISE_SD = 40, (80, 72), 12.0
_WINDOW = (25.0, 215.0)
_ZOOM, _CAPTION_HEIGHT = 3, 26


def draw_template() -> tuple[np.ndarray, np.ndarray]:
    """A cartoon of a slice through a head, in 8-bit grey levels, and its labels."""
    y, x = np.meshgrid(*(np.linspace(-1.25, 1.25, size) for size in SHAPE), indexing="ij")
    radius, angle = np.hypot(x / 0.92, y), np.arctan2(x, y)
    labels = (radius < 0.88).astype(int)
    labels[radius < 0.64 + 0.1 * np.cos(9 * angle)] = 2
    labels[np.hypot((np.abs(x) - 0.14 - 0.9 * y * y) / 0.1, y / 0.36) < 1] = 3
    grey = np.array([45.0, 115, 175, 65])[labels]
    grey[np.abs(radius - 1) < 0.04] = 200
    return ndimage.gaussian_filter(grey, 0.8), labels


def write_population(images: Path, labels: Path, seed: int) -> np.ndarray:
    """Write deformed, noisy copies of the template as PNG files, and return the template."""
    template, parts = draw_template()
    rng, voxels = np.random.default_rng(seed_from(seed)), np.indices(SHAPE, dtype=float)
    fields = np.zeros((N_IMAGES, 2, *SHAPE))
    for width, size in ((20, 2.2), (7, 0.7)):
        field = ndimage.gaussian_filter(rng.standard_normal(fields.shape), (0, 0, width, width), mode="wrap")
        fields += size * (field - field.mean(axis=0)) / field.std()
    for folder in (images, labels):
        folder.mkdir(exist_ok=True)
    for number, field in enumerate(fields):
        image = ndimage.map_coordinates(template, voxels + field, mode="nearest") + rng.normal(0, NOISE_SD, SHAPE)
        own = ndimage.map_coordinates(parts, voxels + field, order=0)
        for folder, values in ((images, np.rint(image).clip(0, 255)), (labels, own)):
            write_labels(folder / f"subject_{number:02d}", values.astype(int), Grid.of_array(SHAPE), "picture")
    return template


def compare(atlas: Atlas, truth: np.ndarray, path: Path) -> str:
    """Draw the picture, and say how close the estimate is."""
    first = np.asarray(Image.open(atlas.subjects_["file"][0]), dtype=float)
    panels = {
        "one of the images": first,
        "their plain mean": atlas.mean_,
        "amala's template": atlas.template_,
        "the truth": truth,
    }
    height, width = (_ZOOM * size for size in SHAPE)
    picture = Image.new("L", (len(panels) * width, height + _CAPTION_HEIGHT))
    for number, (title, values) in enumerate(panels.items()):
        panel = grey_picture(values, _WINDOW).resize((width, height), Image.Resampling.BICUBIC)
        picture.paste(panel, (number * width, _CAPTION_HEIGHT))
        ImageDraw.Draw(picture).text((number * width + 10, 4), title, fill=255, font_size=15)
    with atomic_path(path) as partial:
        picture.save(partial)
    ours, plain = (np.sqrt(np.mean(np.square(image - truth))) for image in (atlas.template_, atlas.mean_))
    return (
        f"The template is {ours:.1f} grey levels from the truth, and the plain mean {plain:.1f}: see {path}\n"
        f"The noise SD is estimated at {np.sqrt(atlas.noise_variance_):.1f}, and is {NOISE_SD:.1f}"
    )
