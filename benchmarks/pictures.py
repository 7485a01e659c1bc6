"""The pictures of the paper's experiments."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

FOLDER = Path(__file__).parent / "results"


def grid(n_rows: int, n_columns: int, size: tuple[float, float], **options) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(n_rows, n_columns, squeeze=False, **options)


def save(figure: Figure, name: str) -> None:
    FOLDER.mkdir(exist_ok=True)
    figure.savefig(FOLDER / f"{name}.png", dpi=80)


def strips(name: str, panels: dict[str, np.ndarray], n_columns: int, limits=(0, 2), width: float = 11) -> None:
    """Titled images, row by row."""
    n_rows, (height, length) = -(-len(panels) // n_columns), next(iter(panels.values())).shape
    figure, axes = grid(n_rows, n_columns, (width, n_rows * (width / n_columns * height / length + 0.3)))
    for one in axes.flat:
        one.set_axis_off()
    for one, (title, image) in zip(axes.flat, panels.items(), strict=False):
        one.imshow(image, "gray", vmin=limits[0], vmax=limits[1])
        one.set_title(title, fontsize=10)
    save(figure, name)


def surfaces(name: str, volumes: dict[str, np.ndarray], n_columns: int) -> None:
    """Each at the grey level 1, halfway between background and object."""
    from skimage.measure import marching_cubes

    n_rows = -(-len(volumes) // n_columns)
    figure, axes = grid(n_rows, n_columns, (11, 11 * n_rows / n_columns + 0.4), subplot_kw={"projection": "3d"})
    for one, (title, volume) in zip(axes.flat, volumes.items(), strict=True):
        points, faces = marching_cubes(np.pad(volume, 1), 1)[:2]
        one.plot_trisurf(*points.T, triangles=faces, color="wheat", linewidth=0, antialiased=False)
        one.set(xlim=(6, 24), ylim=(6, 24), zlim=(4, 22), box_aspect=(1, 1, 1))
        one.set_title(title, fontsize=10)
        one.view_init(elev=10)
        one.set_axis_off()
    save(figure, name)
