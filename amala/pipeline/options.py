"""The options that Atlas, AtlasMixture and AtlasClassifier share, and the model that they ask for."""

import math
from dataclasses import dataclass, fields
from typing import Any, get_args

import numpy as np

from amala._checks import RandomState, check_between, check_choice, check_count, check_counts, check_positive
from amala._core.threads import thread_count
from amala._errors import InputError
from amala._feedback import warn
from amala.imaging.alignment.frame import Frame
from amala.imaging.alignment.search import Freedom
from amala.imaging.image import Grid
from amala.io.inputs.channels import Choice
from amala.io.inputs.listing import ImageLike
from amala.models.defaults import FEWEST_VOXELS_FOREIGN
from amala.models.template.settings import DeformationKind, Settings, choose_settings
from amala.samplers.base import Sampler
from amala.samplers.registry import get_sampler

METRICS = {"auto": None, "shared": False, "per-image": True}
_LENGTHS = ("control_spacing", "deformation_sd", "template_width")  # their limits follow from the images
_RANGES = {"covariance_weight": (1e-12, 1e15), "temperature": (1e-6, 1e6)}
_USEFUL_TEMPERATURES = 1e-2, 1e4


@dataclass(kw_only=True, repr=False, eq=False)
class AtlasOptions:
    """`Atlas` documents them."""

    deformation: DeformationKind = "diffeomorphic"
    control_spacing: float | None = None
    control_points: int | tuple[int, ...] | None = None
    deformation_sd: float | None = None
    covariance_weight: float | None = None
    template_width: float | None = None
    temperature: float | None = None
    align: str = "auto"
    pose_search: bool | str = "auto"
    mirror: bool = False
    exclude_outliers: bool = True
    fusion: bool = False
    normalize: bool | str = "auto"
    bias_correction: bool | str = "auto"
    reference: "ImageLike | None" = None
    reference_align: str = "auto"
    spacing: float | tuple[float, ...] | None = None
    channel: Choice = None
    sampler: str | Sampler = "amala"
    metric: str = "auto"
    n_iter: int | None = None
    n_steps: int | None = None
    coarse_to_fine: bool = True
    random_state: RandomState = None
    n_jobs: int | None = None
    progress: bool | None = None


def values_of(options: AtlasOptions, kind: type[AtlasOptions] | None = None) -> dict[str, Any]:
    """All of them, or those that a base class has."""
    return {field.name: getattr(options, field.name) for field in fields(kind or options)}


def check_options(options: AtlasOptions) -> None:
    """All that can be checked before an image is read."""
    thread_count(options.n_jobs)
    for name in _LENGTHS:
        if getattr(options, name) is not None:
            check_positive(name, getattr(options, name))
    for name, ends in _RANGES.items():
        if getattr(options, name) is not None:
            check_between(name, getattr(options, name), *ends)
    if options.temperature and not _USEFUL_TEMPERATURES[0] <= options.temperature <= _USEFUL_TEMPERATURES[1]:
        warn(f"temperature is {options.temperature:g}, where 1 is the exact model; leave it out for the default")
    for name in ("n_iter", "n_steps"):
        if getattr(options, name) is not None:
            check_count(name, getattr(options, name))
    if options.control_points is not None:
        if options.control_spacing is not None:
            raise InputError("give control_points or control_spacing, not both")
        check_counts("control_points", options.control_points)
    check_count("n_components", getattr(options, "n_components", 1))
    check_choice("deformation", options.deformation, get_args(DeformationKind))
    check_choice("metric", options.metric, tuple(METRICS))
    check_choice("bias_correction", options.bias_correction, ("auto", True, False))
    check_choice("pose_search", options.pose_search, ("auto", True, False))
    check_choice("reference_align", options.reference_align, ("auto", "affine", "rigid"))
    for name in ("coarse_to_fine", "mirror", "exclude_outliers", "fusion"):
        check_choice(name, getattr(options, name), (True, False))
    if options.align in ("none", "translation") and wants_turns(options):
        raise InputError(f"mirror and pose_search turn images, which align={options.align!r} forbids; leave one out")
    get_sampler(options.sampler)


def formula_of(options: AtlasOptions) -> str | None:
    """Only an atlas of one template has one."""
    return getattr(options, "formula", None)


def wants_turns(options: AtlasOptions) -> bool:
    """Whether the user has said that the images may not lie one way."""
    return bool(options.mirror or (options.pose_search and options.pose_search != "auto"))


def freedom_of(options: AtlasOptions, grid: Grid, has_channels: bool) -> Freedom:
    """Where there are several templates, the way that an image lies or its contrast may be what tells them apart."""
    is_one = not hasattr(options, "n_components")
    search = is_one if options.pose_search == "auto" else bool(options.pose_search)
    is_large = math.prod(grid.shape) > FEWEST_VOXELS_FOREIGN
    contrast = is_one and is_large and options.normalize and options.coarse_to_fine and not has_channels
    return Freedom(search, bool(options.mirror), bool(contrast))


def settings_for(options: AtlasOptions, frame: Frame, mean_level: float, contrast: float, spread: float) -> Settings:
    grid, counts = frame.grid, options.control_points
    if np.shape(counts) not in ((), (grid.ndim,)):  # type: ignore[arg-type]
        raise InputError(f"control_points is one number, or {grid.ndim} for {grid.ndim}D images, not {counts!r}")
    return choose_settings(
        grid.shape,
        grid.spacing,
        mean_level,
        contrast,
        spread,
        control_points=counts,
        control_spacing=options.control_spacing,
        deformation_sd=options.deformation_sd,
        covariance_weight=options.covariance_weight,
        template_width=options.template_width,
        temperature=options.temperature,
        deformation=options.deformation,
        bias_correction=frame.may_be_shaded if options.bias_correction == "auto" else bool(options.bias_correction),
        channels=frame.channel_axis,
        is_aligned=frame.aligner is not None,
    )
