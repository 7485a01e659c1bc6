"""What a block of images keeps between the iterations of one template."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from amala._arrays import Arrays, nest, part_of
from amala.execution.population import Block
from amala.models.template.resolution import Resolution
from amala.models.template.statistics import View
from amala.samplers.chains import Chains
from amala.samplers.dense_diagonal import DenseDiagonal
from amala.samplers.metric import Metric

MOST_CACHED_VOXELS = 1 << 22  # of an image; with more, memory is scarcer than time


class Translations(NamedTuple):
    """A block's foreign images in the template's contrast. The deformed template stands in for one without maps."""

    rows: np.ndarray
    images: np.ndarray
    is_shown: np.ndarray


@dataclass(frozen=True)
class BlockState:
    """What a block keeps between iterations. Each array has a row for each image."""

    chains: Chains
    start: np.ndarray  # where the phase found the chains, and where a restart puts them
    posterior_mean: np.ndarray  # averaged with the gains of SAEM: the posterior mean, after burn-in
    acceptance: np.ndarray  # averaged likewise
    weights: np.ndarray  # in the statistics; 0 for an image that is left out
    shading: np.ndarray | None = None
    metric: Metric | None = None
    curvature: DenseDiagonal | None = None  # in its place while the prior is learnt: the likelihood's part of it
    translations: Translations | None = None
    view: View | None = None  # a cache: it follows from the rest, and is not pickled

    def __post_init__(self) -> None:
        if self.view and self.view.images[0].size > MOST_CACHED_VOXELS:
            object.__setattr__(self, "view", None)

    def __getstate__(self) -> dict:
        return {**vars(self), "view": None}

    def viewing(self, block: Block, resolution: Resolution, n_threads: int) -> View:
        if self.view:
            return self.view
        view = View.of(resolution, resolution.downsample(block.images, n_threads), self.shading, n_threads)
        return view.with_rows(resolution, *self.translations) if self.translations else view

    @property
    def is_foreign(self) -> np.ndarray:
        return np.isin(np.arange(len(self.weights)), self.translations.rows if self.translations else ())

    def to_arrays(self) -> Arrays:
        arrays = nest(
            {
                "chains": self.chains.to_arrays(),
                "translations": self.translations._asdict() if self.translations else {},
            }
        )
        arrays |= {name: getattr(self, name) for name in ("start", "acceptance", "weights")}
        arrays["mean_z"] = self.posterior_mean
        if self.shading is not None:
            arrays["shading"] = self.shading
        for name, matrix in (("metric", self.metric.root if self.metric else None), ("curvature", self.curvature)):
            if matrix is not None:
                arrays |= {f"{name}_dense": matrix.dense, f"{name}_diagonal": matrix.diagonal}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "BlockState":
        root, curvature = (
            DenseDiagonal(arrays[f"{name}_dense"], arrays[f"{name}_diagonal"]) if f"{name}_dense" in arrays else None
            for name in ("metric", "curvature")
        )
        return cls(
            Chains.from_arrays(part_of(arrays, "chains")),
            start=arrays["start"],
            posterior_mean=arrays["mean_z"],
            acceptance=arrays["acceptance"],
            weights=arrays["weights"],
            shading=arrays.get("shading"),
            metric=None if root is None else Metric(root),
            curvature=curvature,
            translations=Translations(**found) if (found := part_of(arrays, "translations")) else None,
        )


# A block's state -> the rows of the block that belong to one template, and a state with a row for every image.
Selector = Callable[[Any], tuple[np.ndarray, BlockState]]


def whole_block(state: BlockState) -> tuple[np.ndarray, BlockState]:
    return np.arange(len(state.posterior_mean)), state
