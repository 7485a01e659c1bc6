"""Where ITK places the voxels of a file. Warps must start and end there, even where that is not the truth."""

from pathlib import Path

import numpy as np

from amala._errors import InputError
from amala.imaging.image import Grid
from amala.io.readers.stored import sliced


def ask_itk(path: Path, shape: tuple[int, ...], to_itk: np.ndarray | None = None) -> Grid | None:
    """The grid of our array in ITK's world, or None if ITK does not read the file as an image of that shape.

    `to_itk` maps our indices to ITK's, where those run otherwise.
    """
    from amala.io.readers import itk

    try:
        header = itk.read_header(path, "", str(path))
    except (InputError, UnicodeError):
        return None
    to_itk = np.eye(len(shape) + 1) if to_itk is None else to_itk
    grid = sliced(header.GetSize()[:3], itk.grid_to_world(header))
    if grid is None or grid.shape != tuple(np.abs(to_itk[:-1, :-1]) @ shape):
        return None
    return Grid(shape, grid.grid_to_world @ to_itk)
