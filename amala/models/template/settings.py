"""What defines a template model, and the defaults that follow from the images."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from amala.models.template.deformation.basis import octaves

DeformationKind = Literal["small", "diffeomorphic"]

CONTROL_SPACING = 3.5  # voxels
STRAIN = 0.12  # prior SD of the displacement at each scale, over that scale's kernel width
FINE_WIDTH = 0.8  # of the prior's narrowest kernel, over the control spacing
WIDEST = 4  # its widest is this many times shorter than the image
TEMPLATE_WIDTH = 0.7  # voxels
COVARIANCE_WEIGHT = 10.0
FEWEST_CONTROL_POINTS = 6  # along the longest axis
MOST_CONTROL_POINTS = 48


@dataclass(frozen=True)
class Settings:
    """Lengths are in units of the voxel's geometric mean side, grey levels are about 0 to 1."""

    shape: tuple[int, ...]
    voxel: tuple[float, ...]  # its sides
    control_points: tuple[int, ...]
    deformation_sd: float  # of the displacement along an axis, under the prior
    covariance_weight: float  # a_g: the prior on Gamma counts as so many images
    template_width: float  # of the narrowest kernel in the prior on the template
    mean_level: float
    contrast: float  # SD of the grey levels
    spread: float  # SD of the images about their plain mean
    temperature: float | None  # None: from the residuals
    deformation: DeformationKind
    bias_correction: bool

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def extent(self) -> np.ndarray:
        return np.multiply(self.shape, self.voxel)

    @property
    def control_spacing(self) -> float:
        """Along the typical axis; a thin one, with a point or two, says nothing about it."""
        return float(np.median(self.extent / self.control_points))

    @property
    def kernel_widths(self) -> np.ndarray:
        """Of the kernels in the prior on the deformation: wide ones make shifts and bends cheap."""
        return octaves(FINE_WIDTH * self.control_spacing, self.extent.max() / WIDEST)

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Settings":
        typed: dict[str, Any] = {key: tuple(x) if isinstance(x, list) else x for key, x in values.items()}
        return cls(**typed)


def length_unit(voxel: np.ndarray) -> float:
    return float(np.exp(np.mean(np.log(voxel))))


def choose_settings(
    shape: tuple[int, ...],
    voxel: np.ndarray,
    mean_level: float,
    contrast: float,
    spread: float | None = None,
    *,
    control_points: int | tuple[int, ...] | None = None,
    control_spacing: float | None = None,
    deformation_sd: float | None = None,
    covariance_weight: float | None = None,
    template_width: float | None = None,
    temperature: float | None = None,
    deformation: DeformationKind = "small",
    bias_correction: bool = False,
) -> Settings:
    """Fill in what was left open. Lengths are given in the units of `voxel`."""
    unit = length_unit(voxel)
    sides = np.round(voxel / unit, 4)  # so that the last bits of a header cannot change the model
    extent = sides * shape
    spacing = np.clip(CONTROL_SPACING, extent.max() / MOST_CONTROL_POINTS, extent.max() / FEWEST_CONTROL_POINTS)
    if control_spacing is not None:
        spacing = control_spacing / unit
    counts = np.round(extent / spacing + 1e-6) if control_points is None else control_points
    settings = Settings(
        shape=tuple(shape),
        voxel=tuple(sides.tolist()),
        control_points=tuple(np.clip(counts, 1, shape).astype(int).tolist()),
        deformation_sd=float((deformation_sd or 0) / unit),
        covariance_weight=float(covariance_weight or COVARIANCE_WEIGHT),
        template_width=TEMPLATE_WIDTH if template_width is None else float(template_width / unit),
        mean_level=float(mean_level),
        contrast=max(float(contrast), 1e-3),
        spread=float(contrast if spread is None else spread),
        temperature=None if temperature is None else float(temperature),
        deformation=deformation,
        bias_correction=bool(bias_correction),
    )
    if deformation_sd is None:
        return replace(settings, deformation_sd=STRAIN * float(np.linalg.norm(settings.kernel_widths)))
    return settings
