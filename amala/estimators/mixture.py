"""The estimator of several templates, and of which one each image belongs to."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from amala._checks import check_count, seed_from
from amala._errors import InputError
from amala.estimators.atlas import Atlas
from amala.estimators.base import warn_of
from amala.estimators.registration import Registration
from amala.io.inputs.sources import Source
from amala.models.mixture.membership import ComponentPopulation, select
from amala.models.mixture.model import FEWEST_MEMBERS, Groups, Mixture, settle
from amala.pipeline import formats
from amala.pipeline.ensemble import Ensemble, fit_components, normalized
from amala.pipeline.fitted import FittedTemplate, nest, part_of
from amala.pipeline.matching import Request, new_sources, register
from amala.pipeline.options import AtlasOptions, shared_options
from amala.pipeline.progress import find_problems, name_traces
from amala.pipeline.resuming import open_fit
from amala.pipeline.subjects import summarize_subjects
from amala.pipeline.training import moments, training_sources


@dataclass(kw_only=True, repr=False, eq=False)
class AtlasMixture(AtlasOptions):
    """A population made of several kinds, each with its own template and covariance. They share the noise.

    Parameters
    ----------
    n_components : int
        To choose it, compare `score` on held-out images.

    The other options are those of `Atlas`.

    Attributes
    ----------
    components_ : list of Atlas
        Each describes its own members, and does all that an atlas does.
    templates_ : (n_components, *shape) array
    weights_ : (n_components,) array
    labels_ : (n,) array
        The component of each training image, counted from 0.
    membership_ : (n, n_components) array
        Its probability of belonging to each.
    noise_variance_ : float
    subjects_, history_ : dict of arrays
        As for an atlas. A subject's scores are along the modes of its own component.
    converged_ : bool
    """

    n_components: int = 2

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
        """The arguments are those of `Atlas.fit`."""
        check_count("n_components", self.n_components)
        sources = training_sources(self, images, labels, masks)
        if len(sources) < (fewest := FEWEST_MEMBERS * self.n_components):
            raise InputError(f"{self.n_components} components need at least {fewest} images, not {len(sources)}")
        groups = Groups(np.zeros(len(sources), int), np.zeros(self.n_components, int))
        with open_fit(self, sources, checkpoint=checkpoint, resume=resume, client=client) as fit:
            progress, training = fit_components(self, fit, groups), fit.training
            mixture, atlases = progress.state.parameters, []
            scores = settle(training.population, groups, mixture)
            for k, parameters in enumerate(mixture.components):
                fitted = FittedTemplate(training.frame, parameters)
                mean = moments(ComponentPopulation(training.population, k))[0]
                summary = summarize_subjects(training, fitted, partial(select, component=k))
                history = name_traces(progress.history[:, 1 + k], fitted)
                atlases.append(Atlas(**shared_options(self))._adopt(fitted, mean, history, summary, fit.seed))
        history = name_traces(progress.history[:, 0], fitted)
        self._adopt(atlases, mixture.weights, np.exp(normalized(scores)), history)
        warn_of(self._problems)
        return self

    def fit_predict(self, images: Any, y: Any = None, **options: Any) -> np.ndarray:
        return self.fit(images, **options).labels_

    def predict_proba(self, images: Any, *, masks: Any = None) -> np.ndarray:
        """The probability that each image belongs to each component, (n, n_components)."""
        sources = self._sources(images, masks)
        return np.exp(self._ensemble.log_membership(self, sources))

    def predict(self, images: Any, *, masks: Any = None) -> np.ndarray:
        return np.asarray(self.predict_proba(images, masks=masks).argmax(axis=1))

    def score_samples(self, images: Any, *, masks: Any = None) -> np.ndarray:
        """The log-likelihood of each image under the whole mixture, as in `Atlas.score_samples`."""
        sources = self._sources(images, masks)
        each = [atlas._log_likelihood(self, sources) for atlas in self.components_]
        return np.asarray(np.logaddexp.reduce(np.log(self.weights_)[:, None] + each))

    def score(self, images: Any, y: Any = None) -> float:
        """The mean of `score_samples`."""
        return float(self.score_samples(images).mean())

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
        """As `Atlas.register`, each image to the component that `predict` gives it."""
        sources = self._sources(images, masks)
        request = Request.of(self, n_draws, random_state, output)
        chosen = self._ensemble.log_membership(self, sources, client).argmax(axis=1)
        found: dict[int, Registration] = {}
        for k in np.unique(chosen).tolist():
            rows = np.flatnonzero(chosen == k).tolist()
            own = register(self, self.components_[k]._fitted, [sources[row] for row in rows], request, client)
            for row, registration in zip(rows, own, strict=True):
                found[row], registration.component = registration, k
        return [found[row] for row in range(len(sources))]

    def sample(
        self,
        n_samples: int = 1,
        *,
        noise: bool = False,
        paired: bool = False,
        return_labels: bool = False,
        random_state: Any = None,
    ) -> Any:
        """As `Atlas.sample`, with each image, or pair of images, from a component drawn by its weight."""
        check_count("n_samples", n_samples)
        self._require_fit()
        rng = np.random.default_rng(seed_from(self.random_state if random_state is None else random_state))
        chosen = rng.choice(len(self.weights_), n_samples, p=self.weights_)
        if paired:
            chosen[1::2] = chosen[:-1:2]
        options: dict[str, Any] = {"noise": noise, "paired": paired, "return_labels": return_labels}
        parts = [
            self.components_[k].sample(count, random_state=rng, **options)
            for k, count in zip(*np.unique(chosen, return_counts=True), strict=True)
        ]
        places = np.argsort(np.argsort(chosen, kind="stable"))
        if return_labels:
            return tuple(np.concatenate(arrays)[places] for arrays in zip(*parts, strict=True))
        return np.concatenate(parts)[places]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file, which `amala.load` opens."""
        formats.save(self, "mixture", path)

    @property
    def _atlases(self) -> list[Atlas]:
        return self.components_

    def _sources(self, images: Any, masks: Any) -> list[Source]:
        self._require_fit()
        return new_sources(self, self._ensemble.frame, images, masks)

    def _adopt(
        self,
        atlases: list[Atlas],
        weights: np.ndarray,
        membership: np.ndarray,
        history: dict[str, np.ndarray],
    ) -> None:
        first = atlases[0]._fitted
        self._ensemble = Ensemble(first.frame, Mixture(tuple(one._fitted.parameters for one in atlases), weights))
        self._problems = find_problems(history, first)
        self.components_, self.weights_, self.membership_ = atlases, weights, membership
        self.templates_ = np.array([atlas.template_ for atlas in atlases])
        self.noise_variance_ = first.noise_variance
        self.subjects_ = _one_table([atlas.subjects_ for atlas in atlases], membership)
        self.labels_ = self.subjects_["component"]
        self.history_, self.converged_ = history, not self._problems

    def _dump(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        self._require_fit()
        dumps = [atlas._dump() for atlas in self.components_]
        parts = {f"component{k}": arrays for k, (arrays, _) in enumerate(dumps)}
        arrays = nest({**parts, "history": self.history_})
        return {**arrays, "weights": self.weights_, "membership": self.membership_}, dumps[0][1]

    def _restore(self, arrays: Mapping[str, np.ndarray], metadata: Mapping[str, Any]) -> None:
        atlases = [Atlas(**shared_options(self)) for _ in arrays["weights"]]
        for k, atlas in enumerate(atlases):
            atlas._restore(part_of(arrays, f"component{k}"), metadata)
        self._adopt(atlases, arrays["weights"], arrays["membership"], part_of(arrays, "history"))


def _one_table(tables: Sequence[Mapping[str, np.ndarray]], membership: np.ndarray) -> dict[str, np.ndarray]:
    """The components' tables, in the order of the input."""
    joined = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    joined["component"] = np.repeat(np.arange(len(tables)), [len(table["index"]) for table in tables])
    order = np.argsort(joined["index"])
    probabilities = {f"probability_{k}": column for k, column in enumerate(membership.T)}
    return {name: column[order] for name, column in joined.items()} | probabilities
