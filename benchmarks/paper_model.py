"""Populations from the model of Allassonnière and Kuhn, made with NumPy and SciPy alone.

y(v) = I(v - m(v)) + sigma noise(v), with I = K_p alpha, m = K_g z and z ~ N(0, Gamma). Gamma has two large modes, and
a part in which the control points are independent.
"""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import ndimage

PAD = 8  # voxels of template beyond the images
TEMPLATE_WIDTH, CONTROL_SPACING = 2.0, 6.0
SDS = (1.0, 0.7, 0.5)  # of the displacement due to each mode, and to the rest, in voxels, where the size is 1


@dataclass(frozen=True)
class PaperModel:
    shape: tuple[int, ...]
    noise: float  # sigma, where the template's SD is 1
    size: float = 1.0

    @cached_property
    def padded_template(self) -> np.ndarray:
        alpha = np.random.default_rng(0).standard_normal(np.add(self.shape, 2 * PAD))
        template = ndimage.gaussian_filter(alpha, TEMPLATE_WIDTH)
        return template / template.std()

    @property
    def template(self) -> np.ndarray:
        return self.padded_template[(slice(PAD, -PAD),) * len(self.shape)]

    @cached_property
    def root(self) -> np.ndarray:
        """(rank, ndim, *shape): the displacements that independent standard normal numbers multiply."""
        ndim, kernels, waves = len(self.shape), [], []
        for length in self.shape:
            points = np.linspace(0, length - 1, round(length / CONTROL_SPACING) + 1)
            kernels.append(np.exp(-0.5 * np.square(np.subtract.outer(points, np.arange(length)) / CONTROL_SPACING)))
            waves.append(np.pi * points / (length - 1))
        kernel = reduce(np.kron, kernels).astype(np.float32)
        phases = np.reshape(np.meshgrid(*waves, indexing="ij"), (ndim, -1))
        axes = np.eye(ndim, dtype=np.float32)
        stretch, bend = (
            np.kron(axes[:1], np.cos(phases[0]) @ kernel),
            np.kron(axes[1:2], np.cos(2 * phases[0]) @ kernel),
        )
        parts = stretch, bend, np.kron(axes, kernel)
        scaled = [sd * part / np.linalg.norm(part) for sd, part in zip(SDS, parts, strict=True)]
        return self.size * kernel.shape[1] ** 0.5 * np.vstack(scaled, dtype=np.float32).reshape(-1, ndim, *self.shape)

    def draw(self, n: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Images, label maps of a central ball, and displacements u = -m. Those average to none, as amala's do."""
        rng, root = np.random.default_rng(seed), self.root
        scores = rng.standard_normal((n, len(root)), np.float32)
        fields = np.tensordot(scores - scores.mean(axis=0), root, 1)
        points, template = np.indices(self.shape) + fields, self.padded_template
        images = np.array([ndimage.map_coordinates(template, at + PAD, mode="nearest") for at in points])
        radii = np.linalg.norm(np.moveaxis(points, 1, -1) / self.shape - 0.5, axis=-1)
        return images + self.noise * rng.standard_normal(images.shape), (radii < 0.3).astype(np.uint8), fields
