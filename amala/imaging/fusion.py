"""Label fusion: the training subjects' labels, weighted by how much each looks like a new subject nearby."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from amala._arrays import evenly_spaced
from amala._core.patches import fuse
from amala.imaging.defaults import FUSION, Weighting
from amala.imaging.image import Grid
from amala.imaging.labels import LabelAtlas, vote_table
from amala.imaging.smoothing import blur

if TYPE_CHECKING:
    from scipy.sparse import csr_array

LEVELS = 32  # of a byte to an SD of the local contrast
N_KEPT = 3  # labels at a voxel
N_STACKED = 8  # subjects; their many voxels tell one number well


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

    def doubtful(self, labels: LabelAtlas) -> NDArray[np.intp]:
        """Flat indices into the window."""
        places = (np.argwhere(labels.is_doubtful) - self.box[0]).T
        return np.asarray(np.ravel_multi_index(places, self.box[1] - self.box[0] + 1))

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
    plain_share: float = 0.0  # of the result, which the plain vote keeps

    def fused(self, labels: LabelAtlas, contrast: np.ndarray, n_threads: int, without: int = -1) -> LabelAtlas:
        """The votes for one subject. Where the plain vote is unanimous, it stands."""
        if len(self.codes) == 1 and without == 0:
            return labels
        shares = self._by_patches(labels, contrast, n_threads, without)
        if self.plain_share:
            plain = labels.doubts() if without < 0 else self._by_count(labels, without)
            shares += self.plain_share * (plain - shares)
        return labels.with_doubts_settled(shares)

    def stacked(self, labels: LabelAtlas, n_threads: int) -> "Exemplars":
        """With the plain share that best predicts subjects' labels from the others', by least squares.

        Patches mislead where labels do not follow grey levels.
        """
        along = length = 0.0
        for row in evenly_spaced(np.arange(len(self.codes)), N_STACKED) if len(self.codes) > 1 else ():
            fused = self._by_patches(labels, self.contrasts[row], n_threads, row)
            towards = self._by_count(labels, row) - fused
            along += ((self._count(labels, np.array([row])) - fused) * towards).sum()
            length += (towards * towards).sum()
        return replace(self, plain_share=float(np.clip(along / length, 0, 1)) if length else 0.0)

    def _by_count(self, labels: LabelAtlas, without: int) -> "csr_array":
        return self._count(labels, np.delete(np.arange(len(self.codes)), without))

    def _count(self, labels: LabelAtlas, rows: np.ndarray) -> "csr_array":
        codes = self.codes.reshape(len(self.codes), -1)[np.ix_(rows, self.window.doubtful(labels))].T
        return _as_table(codes, np.full(codes.shape, 1 / codes.shape[1], np.float32), len(labels.values))

    def _by_patches(self, labels: LabelAtlas, contrast: np.ndarray, n_threads: int, without: int) -> "csr_array":
        weighting, own = self.window.weighting, contrast.astype(np.float32)
        rows = np.flatnonzero(np.arange(len(self.codes)) != without)
        if len(rows) > weighting.most_searched:
            distances = [np.square(other - own).sum(dtype=float) for other in self.contrasts[rows]]
            rows = rows[np.argsort(distances, kind="stable")[: weighting.most_searched]]
        winners, shares = fuse(
            contrast,
            self.contrasts[rows],
            self.codes[rows],
            self.window.doubtful(labels),
            self.window.reaches.tolist(),
            n_codes=len(labels.values),
            n_nearest=weighting.n_nearest,
            n_kept=N_KEPT,
            floor=weighting.floor * LEVELS,
            power=-weighting.power,
            n_threads=n_threads,
        )
        return _as_table(winners, shares, len(labels.values))

    def to_arrays(self) -> dict[str, np.ndarray]:
        box, reaches, weighting = self.window
        numbers = {name: np.array(value) for name, value in weighting._asdict().items()}
        numbers["plain_share"] = np.array(self.plain_share)
        return {"box": box, "reaches": reaches, "contrasts": self.contrasts, "codes": self.codes, **numbers}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Exemplars":
        weighting = Weighting(*(arrays[name].item() for name in Weighting._fields))
        window = Window(arrays["box"], arrays["reaches"], weighting)
        return cls(window, arrays["contrasts"], arrays["codes"], float(arrays["plain_share"]))


def _as_table(codes: np.ndarray, shares: np.ndarray, n_labels: int) -> "csr_array":
    """(voxels, labels), from some codes at each voxel and their shares."""
    table = vote_table(shares.ravel(), codes.ravel(), np.arange(len(codes) + 1) * codes.shape[1], n_labels)
    table.sum_duplicates()
    return table
