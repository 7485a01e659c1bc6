"""What defines a template model, and the defaults that follow from the images."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from amala.models.defaults import (
    CHEAP_ANNEALING,
    CHEAP_ROUNDS,
    CHEAP_SHRINK,
    COARSE_CAUTION,
    COARSE_SPACING,
    CONTROL_SPACING,
    COVARIANCE_WEIGHT,
    DENSE_FACTOR,
    FEW_NODES,
    FEWEST_CONTROL_POINTS,
    FINE_WIDTH,
    KERNEL_WIDTH,
    LAST_SHADING_WIDTH,
    LEAST_DENSE,
    LEAST_SHADING_WIDTH,
    LONGEST_KERNEL_AXIS,
    MARGIN,
    MOST_CONTROL_POINTS,
    MOST_DENSE,
    MOST_EXACT_VOXELS,
    MOST_FULLY_DENSE,
    MOST_TEMPERATURE,
    MOST_VOXELS_REFINED,
    N_SQUARINGS,
    ROUGHNESS,
    SEARCH_CAUTION,
    SEARCH_ROUNDS,
    SEARCH_STEPS,
    SHADING_BLEND,
    SHADING_RIDGE,
    SHADING_WIDTH,
    SHORTEST_AXIS,
    START_ANNEALING,
    STRAIN,
    TEMPERATURE_POWER,
    TEMPLATE_WIDTH,
    WIDEST,
    WIDEST_ALIGNED,
)
from amala.models.template.deformation.basis import octaves

DeformationKind = Literal["small", "diffeomorphic"]


@dataclass(frozen=True)
class Settings:
    """All that gives a model's numbers their meaning. It is saved with them, and `models.defaults` has the reasons.

    Lengths are in units of the voxel's geometric mean side, grey levels are about 0 to 1.
    """

    shape: tuple[int, ...]
    channels: tuple[int, ...]  # their number, which is an axis before those of `shape`; or no such axis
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
    temperature_power: float
    most_temperature: float
    learns_spectrum: bool  # whether Sigma_g only starts from `deformation_sd`, and is estimated
    learns_weight: bool  # likewise for a_g
    # The coordinates z
    kernel_width: float  # over the spacing of the control points, for the template too
    prior_widths: tuple[float, ...]  # of the kernels in Sigma_g: wide ones make shifts and bends cheap
    prior_sizes: tuple[float, ...]  # their SDs, up to a factor
    highest_frequency: float | None  # of the basis functions that are kept; None: all
    most_dense: int  # coordinates on which Gamma is a full matrix
    n_squarings: int
    few_nodes: int
    # The template's raster
    margin: int
    refinement: int  # nodes a voxel, at full size
    longest_kernel_axis: int | None  # a longer one has cosines for the kernels; None: no limit
    most_exact_voxels: int | None  # a level with more has lumped statistics; None: no limit
    # Coarse levels
    shrinks: tuple[int, ...]  # the coarsest first
    shortest_axis: int
    coarse_spacing: float
    coarse_caution: float
    search_rounds: tuple[int, ...]  # on each and at full size, for a new image
    search_annealing: tuple[float, ...]  # likewise: a factor of the temperature
    search_steps: int
    search_caution: float
    # Shading
    shading_width: float
    least_shading_width: float
    last_shading_width: float | None  # None: no last rounds
    shading_blend: float
    shading_ridge: float

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def learns_prior(self) -> bool:
        """If not, the M-step for Gamma is the paper's."""
        return self.learns_spectrum or self.learns_weight

    @property
    def extent(self) -> np.ndarray:
        return np.multiply(self.shape, self.voxel)

    def coarse_temperature(self, temperature: float) -> float:
        """For a coarse level whose residuals ask for this one."""
        return temperature * min(max(temperature, 1), self.coarse_caution)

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
    is_aligned: bool = False,
    channels: tuple[int, ...] = (),
) -> Settings:
    """Fill in what was left open. Lengths are given in the units of `voxel`."""
    unit = length_unit(voxel)
    sides = np.round(voxel / unit, 4)  # so that the last bits of a header cannot change the model
    extent = sides * shape
    spacing = np.clip(CONTROL_SPACING, extent.max() / MOST_CONTROL_POINTS, extent.max() / FEWEST_CONTROL_POINTS)
    if control_spacing is not None:
        spacing = control_spacing / unit
    counts = np.round(extent / spacing + 1e-6) if control_points is None else control_points
    counts = np.clip(counts, 1, shape).astype(int)
    spacing = float(np.median(extent / counts))  # a thin axis, with a point or two, says nothing about it
    finest = FINE_WIDTH * spacing
    widths = octaves(finest, max(extent.max() / (WIDEST_ALIGNED if is_aligned else WIDEST), 2 * finest))
    sizes = np.hypot(STRAIN * widths, ROUGHNESS * finest)
    dim, n_voxels = len(shape) * int(counts.prod()), np.prod(shape)
    is_full = dim <= MOST_FULLY_DENSE
    # The coarsest level is about a dozen voxels long.
    shrinks = tuple(k for k in (16, 8, 4, 2) if extent.max() / k >= SHORTEST_AXIS * (1 if k <= 4 else 1.5))
    rounds = (CHEAP_ROUNDS if k >= CHEAP_SHRINK else SEARCH_ROUNDS for k in (*shrinks, 1))
    annealing = [CHEAP_ANNEALING if k >= CHEAP_SHRINK else 1.0 for k in (*shrinks, 1)]
    return Settings(
        shape=tuple(shape),
        channels=channels,
        voxel=tuple(sides.tolist()),
        control_points=tuple(counts.tolist()),
        deformation_sd=float(deformation_sd / unit if deformation_sd else np.linalg.norm(sizes)),
        covariance_weight=float(covariance_weight or COVARIANCE_WEIGHT),
        template_width=TEMPLATE_WIDTH if template_width is None else float(template_width / unit),
        mean_level=float(mean_level),
        contrast=max(float(contrast), 1e-3),
        spread=float(contrast if spread is None else spread),
        temperature=None if temperature is None else float(temperature),
        deformation=deformation,
        bias_correction=bool(bias_correction),
        temperature_power=TEMPERATURE_POWER,
        most_temperature=MOST_TEMPERATURE,
        learns_spectrum=deformation_sd is None,
        learns_weight=covariance_weight is None,
        kernel_width=KERNEL_WIDTH,
        prior_widths=tuple(widths.tolist()),
        prior_sizes=tuple(sizes.tolist()),
        # The corners of the spectrum are half of a volume's coordinates, with next to no variance.
        highest_frequency=None if is_full else np.pi / spacing,
        most_dense=dim if is_full else int(np.clip(DENSE_FACTOR * np.cbrt(n_voxels), LEAST_DENSE, MOST_DENSE)),
        n_squarings=N_SQUARINGS,
        few_nodes=FEW_NODES,
        margin=MARGIN,
        refinement=2 if n_voxels <= MOST_VOXELS_REFINED else 1,
        longest_kernel_axis=LONGEST_KERNEL_AXIS,
        most_exact_voxels=None if temperature == 1 else MOST_EXACT_VOXELS,
        shrinks=shrinks,
        shortest_axis=SHORTEST_AXIS,
        coarse_spacing=COARSE_SPACING,
        coarse_caution=COARSE_CAUTION,
        search_rounds=tuple(count if bias_correction else 1 for count in rounds),
        search_annealing=(START_ANNEALING, *annealing[1:]) if shrinks else (1.0,),
        search_steps=SEARCH_STEPS,
        search_caution=SEARCH_CAUTION,
        shading_width=SHADING_WIDTH,
        least_shading_width=LEAST_SHADING_WIDTH,
        last_shading_width=LAST_SHADING_WIDTH if bias_correction else None,
        shading_blend=SHADING_BLEND,
        shading_ridge=SHADING_RIDGE,
    )
