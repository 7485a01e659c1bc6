"""Label fusion: the training subjects' labels, weighted by how much each looks like a new subject nearby."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from amala._core.patches import fuse
from amala.imaging.defaults import FUSION, Weighting
from amala.imaging.image import Grid
from amala.imaging.labels import LabelAtlas
from amala.imaging.smoothing import blur

LEVELS = 32  # of a byte to an SD of the local contrast
N_KEPT = 3  # labels at a voxel


class Window(NamedTuple):
    """The box of the template's grid in which subjects disagree on a label, and how images are compared there."""

    box: NDArray[np.int64]  # (2, ndim): its first and last voxel, with a margin that may leave the grid
    reaches: NDArray[np.int64]  # of a patch along each axis
    weighting: Weighting

    @classmethod
    def of(cls, labels: LabelAtlas, grid: Grid) -> "Window":
        reaches = np.zeros(grid.ndim, np.int64)
        while True:  # as nearly a cube as its voxels allow
            sides = np.where(np.array(grid.shape) > 2 * reaches + 2, (2 * reaches + 3) * grid.spacing, np.inf)
            wider = reaches + (np.arange(grid.ndim) == sides.argmin())
            if np.isinf(sides.min()) or np.prod(2 * wider + 1) > FUSION.patch_voxels:
                break
            reaches = wider
        doubtful = np.argwhere(labels.is_doubtful) if labels.is_doubtful.any() else np.zeros((1, grid.ndim), int)
        return cls(np.array([doubtful.min(axis=0) - 3 * reaches, doubtful.max(axis=0) + 3 * reaches]), reaches, FUSION)

    def cut(self, array: np.ndarray) -> np.ndarray:
        """Beyond the grid, its edge goes on."""
        along = zip(self.box.T.tolist(), array.shape, strict=True)
        return array[np.ix_(*(np.arange(first, last + 1).clip(0, size - 1) for (first, last), size in along))]

    def contrast(self, image: np.ndarray, template: np.ndarray) -> NDArray[np.int8]:
        """Of an image on the template's grid, which stands in where it is unobserved. Shading does not change it."""
        own, sigmas = self.cut(image), (self.weighting.surround * self.reaches).tolist()
        own = np.where(np.isnan(own), self.cut(template), own)
        detail = own - blur(own, sigmas)
        contrast = detail / np.sqrt(blur(detail * detail, sigmas) + np.float32(self.weighting.faint**2))
        return np.rint(LEVELS * contrast).clip(-127, 127).astype(np.int8)


@dataclass(frozen=True, eq=False)
class Exemplars:
    """Training subjects on the template's grid, within a window."""

    window: Window
    contrasts: NDArray[np.int8]  # (n, *shape of the window)
    codes: NDArray[np.uint16]  # likewise: each voxel's place among the labels' values

    def fused(self, labels: LabelAtlas, contrast: np.ndarray, n_threads: int, without: int = -1) -> LabelAtlas:
        """The votes for one subject. Where the plain vote is unanimous, it stands."""
        weighting, own = self.window.weighting, contrast.astype(np.float32)
        rows = np.flatnonzero(np.arange(len(self.codes)) != without)
        if not len(rows):
            return labels
        if len(rows) > weighting.most_searched:
            distances = [np.square(other - own).sum(dtype=float) for other in self.contrasts[rows]]
            rows = rows[np.argsort(distances, kind="stable")[: weighting.most_searched]]
        voxels = np.ravel_multi_index((np.argwhere(labels.is_doubtful) - self.window.box[0]).T, own.shape)
        winners, shares = fuse(
            own,
            self.contrasts[rows],
            self.codes[rows],
            voxels,
            self.window.reaches.tolist(),
            n_codes=len(labels.values),
            n_nearest=weighting.n_nearest,
            n_kept=N_KEPT,
            floor=weighting.floor * LEVELS**2,
            power=-weighting.power,
            n_threads=n_threads,
        )
        return labels.with_doubts_settled(winners, shares)

    def to_arrays(self) -> dict[str, np.ndarray]:
        box, reaches, weighting = self.window
        numbers = {name: np.array(value) for name, value in weighting._asdict().items()}
        return {"box": box, "reaches": reaches, "contrasts": self.contrasts, "codes": self.codes, **numbers}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Exemplars":
        weighting = Weighting(*(arrays[name].item() for name in Weighting._fields))
        return cls(Window(arrays["box"], arrays["reaches"], weighting), arrays["contrasts"], arrays["codes"])
