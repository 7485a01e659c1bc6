"""The estimator of one template with its deformations and noise."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from amala._checks import as_finite_array, check_count, seed_from
from amala._core.threads import thread_count
from amala._errors import InputError
from amala.estimators.base import warn_of
from amala.estimators.modes import PrincipalModes, find_modes
from amala.estimators.registration import Registration
from amala.io.export import nifti_affine
from amala.io.inputs.sources import Source
from amala.models.template.inference import log_evidence, without_folds
from amala.models.template.model import Progress, fit_template
from amala.models.template.prior import draw_coordinates, local_variance
from amala.models.template.settings import Settings
from amala.models.template.tasks import BlockState
from amala.pipeline import formats
from amala.pipeline.blocks import ImageBlock
from amala.pipeline.fitted import FittedTemplate, nest, part_of
from amala.pipeline.matching import Request, map_blocks, new_sources, register
from amala.pipeline.options import AtlasOptions, plan_for
from amala.pipeline.progress import find_problems, name_traces
from amala.pipeline.resuming import open_fit
from amala.pipeline.subjects import Previews, Summary, summarize_subjects
from amala.pipeline.training import training_sources


@dataclass(kw_only=True, repr=False, eq=False)
class Atlas(AtlasOptions):
    """A template, the covariance of the deformations that relate a population to it, and the noise.

    Every option has a default that follows from the images. Lengths are in the files' units (mm for scans),
    and in voxels for arrays and pictures.

    Parameters
    ----------
    deformation : "diffeomorphic" or "small"
        The flow of a velocity field, which does not fold, or a plain displacement field, as in the paper.
    control_spacing : float, optional
        The distance between the control points of the deformation.
    control_points : int or tuple of int, optional
        Their number along each axis, in place of `control_spacing`.
    deformation_sd : float, optional
        The SD of the displacement along an axis, under the prior.
    covariance_weight : float, optional
        How many images the prior on the covariance counts for.
    template_width : float, optional
        The width of the finest detail that the prior on the template expects.
    temperature : float, optional
        Multiplies the noise variance when deformations are sampled; 1 is the exact model. By default it
        grows with how far the residuals are from white noise.
    align : "auto", "none", "translation", "rigid" or "affine"
        How images are brought together before the fit. "auto" leaves arrays of one shape where they are.
    normalize : "auto" or bool
        Whether each image gets a grey scale of its own. "auto" does so unless they evidently share one.
    bias_correction : "auto" or bool
        Whether smooth shading across each image is removed. "auto" does so for normalised images.
    reference : path or image, optional
        Sets the template's pose and grid.
    spacing : float or tuple of float, optional
        The template's voxel size.
    channel : int, optional
        Which channel or time point to read, counted from 0.
    sampler : str or sampler object
        "amala", "amala-published", "mala", "adaptive-mala", "gibbs" or "fam".
    metric : "auto", "shared" or "per-image"
        Whether each image's chain has a preconditioner of its own.
    n_iter, n_steps : int, optional
        Iterations of SAEM at full size, and steps of the sampler in each.
    coarse_to_fine : bool
        Whether short climbs on coarse copies of the images come first. The paper has none.
    random_state : int, numpy Generator or RandomState, optional
    n_jobs : int, optional
        Threads; by default every core. The result does not depend on it.
    progress : bool, optional
        Whether to show a progress bar. By default only on a terminal.

    Attributes
    ----------
    template_, mean_ : array
        The template, and the plain mean of the aligned images, on the images' grey scale.
    affine_ : (4, 4) array
        From the template's indices to RAS space, as in nibabel.
    label_map_ : array or None
        The most voted label at each voxel.
    noise_variance_, temperature_ : float
    covariance_, variances_ : array
        The covariance of the smoothest coordinates of z (all, up to 700), and the variance of every one.
    variability_ : array
        The root mean square displacement at each voxel.
    subjects_, history_ : dict of arrays
        A row for each image, and for each iteration. `pandas.DataFrame` takes both.
    converged_ : bool
    """

    def fit(
        self,
        images: Any,
        y: Any = None,
        *,
        labels: Any = None,
        masks: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        resume: bool = False,
        client: Any = None,
    ) -> Self:
        """Learn the atlas.

        `images` is an (n, *shape) array, a folder, a list file, or a list of arrays, paths or nibabel images.
        `labels` and `masks` take the same forms. Labels are voted into the atlas and never steer the fit.
        Where a mask is zero or an image is NaN, the image is unobserved. `y` is ignored.

        A long fit is saved to the file `checkpoint` now and then, and on Ctrl-C. `resume` goes on from that
        file, if it exists, to the very result of an uninterrupted fit. Delete it once the atlas is saved.
        `client`, a `distributed.Client` or a scheduler's address, runs the fit on a Dask cluster.
        """
        sources = training_sources(self, images, labels, masks)
        with open_fit(self, sources, checkpoint=checkpoint, resume=resume, client=client) as fit:
            training, seed = fit.training, fit.seed
            plan = plan_for(self, training.settings, len(sources))
            steps = partial(fit_template, training.population, plan, seed, training.n_threads)
            progress = fit.run(steps, plan, partial(Progress.from_arrays, plan=plan), BlockState.from_arrays)
            fitted = FittedTemplate(training.frame, progress.state.parameters)
            summary = summarize_subjects(training, fitted)
        self._adopt(fitted, training.mean, name_traces(progress.history, fitted), summary, seed)
        warn_of(self._problems)
        return self

    def register(
        self,
        images: Any,
        *,
        masks: Any = None,
        n_draws: int = 0,
        random_state: Any = None,
        output: str | os.PathLike[str] | None = None,
        client: Any = None,
    ) -> list[Registration]:
        """Match each image to the template, for its warps, its Jacobian and the atlas's labels.

        `n_draws` deformations from each image's posterior give the result its uncertainty; 50 will do.
        With `output`, a folder, the files of `Registration.save` are written as the images are matched.
        `client` spreads the work over a Dask cluster, as in `fit`.
        """
        sources = self._sources(images, masks)
        return register(self, self._fitted, sources, Request.of(self, n_draws, random_state, output), client)

    def transform(self, images: Any, *, masks: Any = None) -> np.ndarray:
        """The most probable coordinates z of each image's deformation, (n, dim), in units of length."""
        sources, work = self._sources(images, masks), partial(_coordinates, fitted=self._fitted)
        return np.concatenate(list(map_blocks(work, self, self._fitted.frame, sources)))

    def fit_transform(self, images: Any, y: Any = None, *, labels: Any = None, masks: Any = None) -> np.ndarray:
        return self.fit(images, labels=labels, masks=masks).transform(images, masks=masks)

    def inverse_transform(self, coordinates: Any) -> np.ndarray:
        """The template deformed by each row of `coordinates`, (n, *shape)."""
        fitted, z = self._model, as_finite_array("coordinates", coordinates)
        parameters, resolution = fitted.parameters, fitted.parameters.resolution
        if z.ndim != 2 or z.shape[1] != resolution.dim:
            raise InputError(f"coordinates must have shape (n, {resolution.dim}), not {z.shape}")
        return fitted.grey(resolution.warp(parameters.pairs, z / fitted.unit, thread_count(self.n_jobs)))

    def score_samples(self, images: Any, *, masks: Any = None) -> np.ndarray:
        """The log-likelihood of each image as it lies on the template's grid, by Laplace's method over z."""
        return self._log_likelihood(self, self._sources(images, masks))

    def score(self, images: Any, y: Any = None) -> float:
        """The mean of `score_samples`."""
        return float(self.score_samples(images).mean())

    def sample(
        self,
        n_samples: int = 1,
        *,
        noise: bool = False,
        paired: bool = False,
        return_labels: bool = False,
        random_state: Any = None,
    ) -> Any:
        """Draw new images, (n_samples, *shape), and with `return_labels` their label maps too.

        `noise` adds the model's noise. With `paired`, every second image has the opposite deformation, -z, of
        the one before. `random_state` defaults to the atlas's own.
        """
        check_count("n_samples", n_samples)
        fitted = self._model
        if return_labels and fitted.labels is None:
            raise InputError("the atlas has no labels to draw; fit it with labels")
        rng = np.random.default_rng(seed_from(self.random_state if random_state is None else random_state))
        z = draw_coordinates(fitted.parameters, n_samples, rng)
        if paired:
            z[1::2] = -z[:-1:2]
        images = self.inverse_transform(z * fitted.unit)
        if noise:
            images += np.float32(np.sqrt(self.noise_variance_)) * rng.standard_normal(images.shape, np.float32)
        if return_labels and fitted.labels is not None:
            n_threads = thread_count(self.n_jobs)
            return images, np.array([fitted.labels.carry(fitted.transform(one, None, n_threads)) for one in z])
        return images

    def principal_modes(self, n_modes: int = 5) -> PrincipalModes:
        """The main ways in which the population's shapes differ."""
        check_count("n_modes", n_modes)
        return find_modes(self._model, n_modes, thread_count(self.n_jobs))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file, which `amala.load` opens. It holds the subjects' table but no subject's image."""
        formats.save(self, "atlas", path)

    @property
    def variability_(self) -> np.ndarray:
        fitted = self._model
        return np.sqrt(np.maximum(local_variance(fitted.parameters, thread_count(self.n_jobs)), 0)) * fitted.unit

    @property
    def _model(self) -> FittedTemplate:
        self._require_fit()
        return self._fitted

    @property
    def _atlases(self) -> list["Atlas"]:
        return [self]

    def _sources(self, images: Any, masks: Any) -> list[Source]:
        return new_sources(self, self._model.frame, images, masks)

    def _log_likelihood(self, options: AtlasOptions, sources: Sequence[Source]) -> np.ndarray:
        work = partial(_log_likelihood, fitted=self._fitted)
        return np.concatenate(list(map_blocks(work, options, self._fitted.frame, sources)))

    def _adopt(
        self,
        fitted: FittedTemplate,
        mean: np.ndarray,
        history: dict[str, np.ndarray],
        summary: Summary,
        seed: int,
    ) -> Self:
        """Become the atlas that a fit has found, or that a file holds. `mean` is in working grey levels."""
        parameters, covariance = fitted.parameters, fitted.parameters.covariance
        self._fitted = replace(fitted, labels=summary.labels)
        self._mean, self._seed = mean, seed
        self._previews: Previews | None = summary.previews
        self._problems = find_problems(history, fitted)
        self.template_ = fitted.grey(parameters.template)
        self.mean_ = fitted.grey(mean)
        self.affine_ = nifti_affine(fitted.frame.grid)
        self.label_map_ = None if summary.labels is None else summary.labels.hard()
        self.noise_variance_ = fitted.noise_variance
        self.temperature_ = parameters.temperature
        self.covariance_ = covariance.dense[0] * fitted.unit**2
        self.variances_ = np.append(np.diag(covariance.dense[0]), covariance.diagonal[0]) * fitted.unit**2
        self.subjects_, self.history_ = summary.table, history
        self.converged_ = not self._problems
        return self

    def _dump(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        fitted = self._model
        tables = nest({"history": self.history_, "subjects": self.subjects_})
        metadata = {"settings": asdict(fitted.parameters.resolution.settings), "seed": self._seed}
        return {**fitted.to_arrays(), "mean": self._mean, **tables}, metadata

    def _restore(self, arrays: Mapping[str, np.ndarray], metadata: Mapping[str, Any]) -> None:
        fitted = FittedTemplate.from_arrays(arrays, Settings.from_dict(metadata["settings"]))
        summary = Summary(part_of(arrays, "subjects"), fitted.labels, None)
        self._adopt(fitted, arrays["mean"], part_of(arrays, "history"), summary, metadata["seed"])


def _coordinates(block: ImageBlock, n_threads: int, *, fitted: FittedTemplate) -> np.ndarray:
    return (
        without_folds(fitted.parameters.resolution, fitted.find_modes(block.images, n_threads).z, n_threads)
        * fitted.unit
    )


def _log_likelihood(block: ImageBlock, n_threads: int, *, fitted: FittedTemplate) -> np.ndarray:
    match = fitted.find_modes(block.images, n_threads)
    change_of_units = match.n_observed * np.log(fitted.frame.intensity_scale)
    return np.asarray(log_evidence(fitted.parameters, match, n_threads) - change_of_units)
