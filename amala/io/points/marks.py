"""Points as they were given, and their place in the world of an image."""

from collections import Counter
from dataclasses import dataclass
from typing import Literal

import numpy as np

from amala._errors import InputError
from amala._feedback import some_of, warn
from amala.imaging.image import Grid
from amala.imaging.points import Points, apply_affine
from amala.io.views import View

# Slicer opens an image with ITK, so its points lie where ITK places that.
Space = Literal["world", "itk", "pixels"]
FROM_RAS = np.array([-1.0, -1.0, 1.0])
MILLIMETRES = {"mm": 1.0, "um": 1e-3, "\u03bcm": 1e-3, "micron": 1e-3, "microns": 1e-3, "cm": 10.0}
_MARGIN = 0.05  # of a side: a landmark may be guessed just beyond the edge


@dataclass(frozen=True, eq=False)
class Marks:
    """One subject's points, before they have met its image."""

    origin: str  # what messages call them
    owner: str  # what they pair by
    names: tuple[str, ...]  # none, if only their order tells the points apart
    places: np.ndarray  # (n, 2 or 3), towards left, posterior and superior
    space: Space = "world"

    def require_distinct_names(self) -> None:
        if twice := [name for name, count in Counter(self.names).items() if count > 1]:
            raise InputError(f"{self.origin}: has several points called {twice[0]!r}; give each a name of its own")

    def on(self, view: View, image: str) -> Points:
        """In the world of the view's grid. Messages call that `image`."""
        places, ndim = self.places, view.grid.ndim
        heights = places[np.isfinite(places).all(axis=1), ndim:]
        if places.shape[1] < ndim or (heights.size and np.ptp(heights) > 1e-3 * view.grid.spacing.min()):
            raise InputError(f"{self.origin}: has {places.shape[1]}D points, but {image} is {ndim}D")
        to_given = to_user(view)
        if self.space == "pixels" and not (view.is_picture and np.allclose(view.grid.spacing, 1)):
            raise InputError(f"{self.origin}: is in pixels, but {image} has a physical space; give millimetres in that")
        if self.space == "itk" and not np.allclose(view.to_itk, to_given):
            warn(f"{self.origin}: ITK places {image} in a way of its own, and Slicer's points are taken to follow it")
            to_given = view.to_itk
        names = self.names or tuple(str(number + 1) for number in range(len(places)))
        return Points(names, places[:, :ndim]).moved(np.linalg.inv(to_given))

    def inside(self, view: View, image: str) -> Points:
        """As `on`, but points that miss the image are named. If most do, they are in other units or axes."""
        points = self.on(view, image)
        is_outside = _is_outside(points.places, view.grid)
        if 2 * is_outside.sum() > points.is_present.sum():
            advice = "give millimetres in its physical space (LPS), not voxel indices"
            if view.is_picture:
                unit = "pixels" if np.allclose(view.grid.spacing, 1) else "millimetres"
                advice = f"x is the column and y the row, in {unit} from the top left"
            elif not _is_outside(points.places * FROM_RAS[: view.grid.ndim], view.grid).any():
                advice = "they would fit with x and y negated, so RAS and LPS may be confused; head RAS columns r, a, s"
            share = f"{is_outside.sum()} of {points.is_present.sum()} points"
            raise InputError(f"{self.origin}: {share} lie outside {image}; {advice}")
        if is_outside.any():
            warn(f"{self.origin}: has points outside {image}: {some_of(np.array(points.names)[is_outside])}")
        return points


def to_user(view: View) -> np.ndarray:
    """From the grid's world to the user's. They differ where a template is a picture, whose file keeps no origin."""
    return View.of(view.grid, "picture").to_itk if view.is_picture else np.eye(view.grid.ndim + 1)


def _is_outside(places: np.ndarray, grid: Grid) -> np.ndarray:
    shares = (apply_affine(grid.world_to_grid, places) + 0.5) / grid.shape
    return np.asarray((np.abs(shares - 0.5) > 0.5 + _MARGIN).any(axis=1))
