"""One subject matched to an atlas."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from amala._cached import cached_property
from amala._checks import check_positive
from amala._core.threads import Item
from amala._errors import InputError
from amala._feedback import warn
from amala._pickles import old_names
from amala.estimators.saving import Files, chosen_files, write_files
from amala.imaging import points as carrying
from amala.imaging.image import Grid
from amala.imaging.labels import LabelAtlas
from amala.imaging.transform import SubjectTransform
from amala.imaging.volumes import VolumeErrors
from amala.io.inputs.listing import ImageLike
from amala.io.inputs.sources import channels_in, read_image, read_label_map
from amala.io.points.files import PointsLike, carry_given
from amala.io.points.pairing import view_of
from amala.io.storage import PathLike
from amala.io.workspace import make_folder
from amala.pipeline.blocks import Subject, masked_alike
from amala.pipeline.covariates import columns_of
from amala.pipeline.fitted import FittedTemplate
from amala.samplers.diagnostics import effective_sample_size, r_hat

N_DIAGNOSED = 256  # coordinates: the smoothest, which move the labels most
__getattr__ = old_names(__name__)


@dataclass(frozen=True, eq=False)
class RegistrationData:
    """The few numbers from which the rest of a registration follows."""

    subject: Subject
    z: np.ndarray
    misfit: float
    draws: np.ndarray  # (n_draws, dim), perhaps none
    shortening: float = 1.0
    quality: float = np.nan
    flag: str = ""
    planes: np.ndarray | None = None  # for the report
    measures: dict[str, Any] = field(default_factory=dict)  # properties that are known already


class Registration:
    """What `Atlas.register` found for one image. Each array is computed when it is first asked for.

    Vectors have their components on the last axis, in ITK's world: x, y[, z] towards left, posterior and
    superior, in millimetres where the files have a unit.

    Attributes
    ----------
    name : str
        The stem of the files that `save` writes.
    coordinates : (dim,) array
        The most probable z, as `Atlas.transform` gives it.
    residual_rms : float
        What the deformed template leaves unexplained, in the template's grey levels. NaN in a contrast that no map
        takes to the template's.
    component : int
        Of a mixture, the one that the image was matched to. Otherwise 0.
    """

    def __init__(self, fitted: FittedTemplate, matched: RegistrationData, n_threads: int = 1) -> None:
        self.name = matched.subject.source.name
        self.coordinates = matched.z * fitted.unit
        self.residual_rms = float(np.sqrt(matched.misfit) * fitted.frame.intensity_scale)
        self.component = 0
        self._fitted, self._matched, self._subject, self._n_threads = fitted, matched, matched.subject, n_threads
        vars(self).update(matched.measures)

    def __repr__(self) -> str:
        return f"<Registration of {self.name}, residual {self.residual_rms:.3g}>"

    @cached_property
    def warped(self) -> np.ndarray:
        """The image on the template's grid, in its own grey levels; NaN where it was not observed."""
        if not self._fitted.frame.channels:
            return self._transform.to_template(self._subject.source.read().data)
        images, places = self._subject.source.read_channels(), self._subject.placement.of_channels()
        warped = np.full((len(images), *self._fitted.frame.grid.shape), np.nan, np.float32)
        for k, (image, at) in enumerate(zip(images, places, strict=True)):
            if image is not None:
                own = replace(self._transform, subject_grid=image.grid, subject_to_template=at.subject_to_template)
                warped[k] = own.to_template(image.data)
        return np.moveaxis(masked_alike(self._subject, images, list(warped)), 0, -1)

    @cached_property
    def labels(self) -> np.ndarray | None:
        """The atlas's labels on the image's own grid, or None if the atlas has none."""
        return None if self._votes is None else self._votes.carry(self._transform)

    @cached_property
    def landmarks(self) -> dict[str, np.ndarray] | None:
        """By name, the places of the atlas's landmarks in this image, or None if the atlas has none."""
        own = self._fitted.landmarks
        return carrying.to_subject(self._transform, own).to_dict() if own else None

    @cached_property
    def warp(self) -> np.ndarray:
        """On the template's grid: warped(x) = image(x + warp(x)), the affine part included."""
        return np.moveaxis(self._transform.warp(), 0, -1)

    @cached_property
    def inverse_warp(self) -> np.ndarray:
        """On the image's grid: its point x corresponds to the template's x + inverse_warp(x)."""
        return np.moveaxis(self._transform.inverse_warp(), 0, -1)

    @cached_property
    def jacobian(self) -> np.ndarray:
        """On the template's grid: the subject's volume for a unit of the template's."""
        return self._transform.jacobian()

    @cached_property
    def deviation(self) -> np.ndarray | None:
        """On the template's grid: by how many SDs its local volume is above what is normal for its covariates.

        It is NaN where the image was not observed, and None if no covariates were given.
        """
        regression, source = self._fitted.regression, self._subject.source
        if regression is None or not source.covariates:
            return None
        [row] = regression.predictors.rows(columns_of([source]), source.origin)
        is_shown = np.isfinite(self.warped).reshape(*self._fitted.frame.grid.shape, -1).any(axis=-1)
        return np.where(is_shown, regression.deviation(row, self._subject, self._transform), np.nan)

    @cached_property
    def deviation_rms(self) -> float:
        """Its root mean square over the template's object: about 1 for a normal subject. NaN without covariates."""
        regression = self._fitted.regression
        return np.nan if regression is None or self.deviation is None else regression.rms(self.deviation)

    @cached_property
    def folded_fraction(self) -> float:
        """The share of voxels at which the deformation turns space inside out."""
        return self._transform.folded_fraction()

    @property
    def quality(self) -> float:
        """How much the image looks like the population once it is aligned: 1 for a typical training image."""
        return self._matched.quality

    @property
    def flag(self) -> str:
        """Why this match is not to be trusted, or "" if nothing speaks against it."""
        return self._matched.flag

    @property
    def pose(self) -> str:
        """What had to be done beyond the usual alignment, such as "turned by 90 degrees", or ""."""
        return self._subject.placement.describe()

    @property
    def shortening(self) -> float:
        """The share of the most probable flow that was kept: 1, unless it would have folded."""
        return self._matched.shortening

    @cached_property
    def ess(self) -> float:
        """The effective sample size of the draws, for the median coordinate of z. NaN without draws, or if frozen."""
        return self._typical(effective_sample_size)

    @cached_property
    def r_hat(self) -> float:
        """Likewise, the R-hat between the two halves of the draws."""
        return self._typical(r_hat)

    @cached_property
    def volumes(self) -> dict[int, float]:
        """For each of the atlas's labels but the background, its volume (in 2D, area) in this subject.

        It is that in `labels`, less the bias that the atlas showed on its own labelled subjects.
        """
        atlas = self._votes
        return {} if atlas is None else self._by_label((atlas.volumes(self._transform) * self._errors.factors).tolist())

    @cached_property
    def displacement_sd(self) -> np.ndarray:
        """On the image's grid: the root of the posterior variance of `inverse_warp`, summed over the axes."""
        centre = self._transform.inverse_warp()  # differences from it keep their digits in float32
        total, squares = np.zeros_like(centre), np.zeros_like(centre)
        for transform in self._drawn_transforms():
            difference = transform.inverse_warp() - centre
            total += difference
            squares += difference * difference
        n = len(self._matched.draws)
        return np.asarray(np.sqrt(np.maximum(squares - total * total / n, 0).sum(axis=0) / (n - 1)))

    @cached_property
    def label_probabilities(self) -> dict[int, np.ndarray]:
        """On the image's grid, for each label and for the background, 0. Empty if the atlas has no labels."""
        atlas, transforms = self._votes, self._drawn_transforms()
        if atlas is None:
            return {}
        return dict(zip(atlas.values.tolist(), atlas.probabilities(transforms), strict=True))

    def volume_intervals(self, level: float = 0.9) -> dict[int, tuple[float, float]]:
        """For each of `volumes`, an interval that holds the volume of this subject's reference label.

        It is calibrated on the atlas's own labelled subjects, and widened where draws show this subject to be less
        certain. A label that cannot be calibrated gets a warning, and the interval of the draws alone, or NaN.

        Parameters
        ----------
        level : float
            The share of subjects for which it should hold, between 0 and 1.

        Returns
        -------
        dict
            By label, the pair (low, high).
        """
        check_positive("level", level, below=1)
        errors, n_draws = self._errors, len(self._matched.draws)
        widths = np.array(list(self._by_label(errors.half_widths(level).tolist()).values()))
        volumes = np.array(list(self.volumes.values()))
        widths[volumes == 0] = np.nan
        ends, is_calibrated = volumes * np.exp([-widths, widths]), np.isfinite(widths)
        if n_draws or not errors.is_calibrated.any():
            # Of NumPy's rules, only this one gives a further draw the stated chance of falling inside.
            drawn = np.quantile(self._volume_draws, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
            low, high = np.reshape(list(self._by_label((drawn * errors.factors).T.tolist()).values()), (-1, 2)).T
            ends = np.array([np.fmin(ends[0], low), np.fmax(ends[1], high)])
        if not is_calibrated.all():
            outcome = "They have no interval; draws (n_draws, --draws) would give one that leaves out"
            if n_draws:
                outcome = "Their intervals come from draws alone, and leave out"
            warn(
                f"The volumes of {np.sum(~is_calibrated)} of {len(widths)} labels are not calibrated: fewer than five "
                f"labelled subjects have them, or they are so small that they get lost. {outcome} the errors of the "
                "atlas, of the alignment and of the labels themselves, which on real images are far larger."
            )
        highest = errors.highest_level if is_calibrated.all() else (n_draws - 1) / (n_draws + 1)
        if len(widths) and level > highest > 0:
            basis = "the atlas's labelled subjects" if is_calibrated.all() else f"{n_draws} draws"
            warn(f"A level of {level:g} is beyond the {highest:.3g} that {basis} can vouch for.")
        return dict(zip(self.volumes, map(tuple, ends.T.tolist()), strict=True))

    def to_template(self, image: ImageLike, *, labels: bool = False) -> np.ndarray:
        """Carry another image or label map of this subject onto the template's grid.

        A file or a nibabel image may have a grid of its own in the same world. An array lies on the subject's.
        Channels and time points stay, on a last axis. Colour becomes grey, unless the atlas has channels.

        Parameters
        ----------
        image : array, path or nibabel image
            Of this subject.
        labels : bool
            Whether it is a label map, whose values must not be blended.

        Returns
        -------
        array
            On the template's grid. Where the other does not reach it is NaN, or 0 in a label map.
        """
        data, grid, _ = self._read(image, labels, self._subject.grid)
        return _channels_last(replace(self._transform, subject_grid=grid).to_template(data, labels=labels), grid)

    def to_subject(self, image: ImageLike, *, labels: bool = False) -> np.ndarray:
        """Carry an image or label map on the template's grid onto the subject's. Channels stay as in `to_template`.

        Parameters
        ----------
        image : array, path or nibabel image
            On the template's grid.
        labels : bool
            Whether it is a label map, whose values must not be blended.

        Returns
        -------
        array
            On the subject's grid. Where the other does not reach it is NaN, or 0 in a label map.
        """
        data, grid, name = self._read(image, labels, self._fitted.frame.grid)
        if not grid.matches(self._fitted.frame.grid):
            raise InputError(f"{name}: does not lie on the template's grid")
        return _channels_last(self._transform.to_subject(data, labels=labels), grid)

    def points_to_template(self, points: PointsLike) -> Any:
        """Carry points of this subject onto the template.

        Parameters
        ----------
        points : (n, ndim) array, dict or path
            On the image: (x, y[, z]) in LPS, or (column, row) in a picture. A file is CSV, or Slicer's markups.

        Returns
        -------
        (n, ndim) array or dict
            An array for an array, and otherwise the places by name. A missing point stays NaN.
        """
        views = view_of(self._subject.source), self._fitted.view
        return carry_given(points, partial(carrying.to_template, self._transform), *views, self.name)

    def points_to_subject(self, points: PointsLike) -> Any:
        """Carry points of the template onto this subject.

        Parameters
        ----------
        points : (n, ndim) array, dict or path
            On the template: (x, y[, z]) in LPS, or (column, row) in a picture. A file is CSV, or Slicer's markups.

        Returns
        -------
        (n, ndim) array or dict
            An array for an array, and otherwise the places by name. A missing point stays NaN.
        """
        views = self._fitted.view, view_of(self._subject.source)
        return carry_given(points, partial(carrying.to_subject, self._transform), *views, "the template")

    def save(self, folder: PathLike, *, files: Files = None) -> list[Path]:
        """Write NAME_warped, _labels, _landmarks, _jacobian, _warp and _inverse_warp.

        With draws, also NAME_displacement_sd and NAME_label_probabilities, and with covariates NAME_deviation.
        Files of those names are replaced.

        Parameters
        ----------
        folder : path
            It is made if need be.
        files : str or list of str, optional
            Write only these, such as ["labels", "jacobian"].

        Returns
        -------
        list of Path
            The files that were written.
        """
        names = chosen_files(files, self._fitted, self._subject.source, len(self._matched.draws))
        return write_files(self, make_folder(folder), names)

    @property
    def _is_like_training(self) -> bool:
        """In its contrast and channels, so that their errors can stand for its own."""
        return not (self._subject.placement.is_foreign or self._subject.lacks_a_channel)

    @property
    def _errors(self) -> VolumeErrors:
        n_labels = 0 if self._fitted.labels is None else len(self._fitted.labels.values)
        return self._fitted.volume_errors or VolumeErrors(np.empty((0, n_labels)))

    @cached_property
    def _transform(self) -> SubjectTransform:
        return self._fitted.transform(self._matched.z, self._subject, self._n_threads)

    @cached_property
    def _votes(self) -> LabelAtlas | None:
        return self._fitted.labels_for(self._subject, self._matched.z, self._transform)

    @cached_property
    def _volume_draws(self) -> np.ndarray:
        atlas = self._votes
        return np.array([[] if atlas is None else atlas.volumes(one) for one in self._drawn_transforms()])

    def _drawn_transforms(self) -> Iterator[SubjectTransform]:
        if not len(self._matched.draws):
            raise InputError(f"{self.name}: uncertainty needs draws; ask for them, as in register(..., n_draws=50)")
        return (self._fitted.transform(z, self._subject, self._n_threads) for z in self._matched.draws)

    def _typical(self, diagnostic: Callable[[np.ndarray], np.ndarray]) -> float:
        draws = self._matched.draws
        return float(np.median(diagnostic(draws[None, :, :N_DIAGNOSED]))) if len(draws) else np.nan

    def _by_label(self, values: list[Item]) -> dict[int, Item]:
        labels = [] if self._fitted.labels is None else self._fitted.labels.values.tolist()
        return {label: value for label, value in zip(labels, values, strict=True) if label != 0}

    def _measured(self) -> RegistrationData:
        names = ["folded_fraction", "volumes", "deviation_rms"] + ["_volume_draws"] * bool(len(self._matched.draws))
        return replace(self._matched, measures={name: getattr(self, name) for name in names})

    def _read(self, image: ImageLike, labels: bool, grid: Grid) -> tuple[np.ndarray, Grid, str]:
        """Its voxels, with any channels first, their grid and its name. An array lies on `grid`."""
        channels = [None] if labels else channels_in(image, grid.shape, bool(self._fitted.frame.channels))
        first, *others = (read_label_map(image) if labels else read_image(image, own) for own in channels)
        if first.grid.shape != grid.shape if first.kind == "array" else first.grid.ndim != grid.ndim:
            raise InputError(f"{first.name}: has shape {first.grid.shape}, where {grid.shape} was expected")
        data = first.data if channels == [None] else np.array([own.data for own in (first, *others)])
        return data, grid if first.kind == "array" else first.grid, first.name


def _channels_last(data: np.ndarray, grid: Grid) -> np.ndarray:
    return np.moveaxis(data, 0, -1) if data.ndim > grid.ndim else data
