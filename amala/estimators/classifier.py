"""The estimator that gives an image the class whose templates explain it best."""

import math
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

from amala._checks import check_count
from amala._errors import InputError
from amala.estimators.base import warn_of
from amala.imaging.alignment.frame import Frame
from amala.models.mixture.model import FEWEST_MEMBERS, Groups
from amala.models.template.settings import Settings
from amala.pipeline import formats
from amala.pipeline.ensemble import Ensemble, fit_components, normalized
from amala.pipeline.fitted import FittedTemplate, nest, part_of
from amala.pipeline.matching import new_sources
from amala.pipeline.options import AtlasOptions
from amala.pipeline.progress import find_problems, name_traces
from amala.pipeline.resuming import open_fit
from amala.pipeline.training import training_sources


@dataclass(kw_only=True, repr=False, eq=False)
class AtlasClassifier(ClassifierMixin, BaseEstimator, AtlasOptions):
    """A deformable template for each class, or a mixture of several, fitted together with one noise level.

    Parameters
    ----------
    n_components : int
        Templates for each class. A class with fewer than twice as many images gets fewer.
    image_shape : tuple of int, optional
        Of an image that comes flattened into a row of X, as from a scaler. By default such a row is a square.

    The other options are those of `Atlas`.

    Attributes
    ----------
    classes_ : (n_classes,) array
    templates_ : (n_templates, *shape) array
    template_classes_ : (n_templates,) array
        The class of each template.
    weights_ : (n_templates,) array
        Their prior probabilities, in which each class has its share of the training images.
    noise_variance_ : float
    """

    n_components: int = 1
    image_shape: tuple[int, ...] | None = None

    def fit(self, X: Any, y: Any) -> Self:
        """`X` takes every form that `Atlas.fit` does, and `y` is the class of each image."""
        check_count("n_components", self.n_components)
        sources = training_sources(self, self._unflattened(X, self.image_shape), None, None)
        classes, groups = _encode(y, len(sources))
        counts = np.bincount(groups)
        owners = np.repeat(np.arange(len(classes)), np.clip(counts // FEWEST_MEMBERS, 1, self.n_components))
        order = np.argsort(groups, kind="stable")  # so that a block of images meets few templates
        with open_fit(self, [sources[index] for index in order]) as fit:
            progress = fit_components(self, fit, Groups(groups[order], owners))
        mixture = progress.state.parameters
        mixture = replace(mixture, weights=mixture.weights * counts[owners] / len(groups))
        self._adopt(Ensemble(fit.training.frame, mixture), classes, owners)
        first = FittedTemplate(fit.training.frame, mixture.components[0])
        warn_of(find_problems(name_traces(progress.history[:, 0], first), first))
        return self

    def predict_log_proba(self, X: Any) -> np.ndarray:
        self._require_fit()
        frame = self._ensemble.frame
        sources = new_sources(self, frame, self._unflattened(X, self.image_shape or frame.grid.shape))
        firsts = np.searchsorted(self._owners, np.arange(len(self.classes_)))
        return normalized(np.logaddexp.reduceat(self._ensemble.log_membership(self, sources), firsts, axis=1))

    def predict_proba(self, X: Any) -> np.ndarray:
        """(n, n_classes), in the order of `classes_`."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        best = self.predict_log_proba(X).argmax(axis=1)
        return np.asarray(self.classes_[best])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file, which `amala.load` opens."""
        formats.save(self, "classifier", path)

    def _unflattened(self, X: Any, shape: tuple[int, ...] | None) -> Any:
        table = X.to_numpy() if hasattr(X, "columns") else X
        if not isinstance(table, np.ndarray) or table.ndim != 2:
            return X
        if self.__sklearn_is_fitted__() and table.shape == shape:  # a single image
            return table[None]
        shape = shape or (math.isqrt(table.shape[1]),) * 2
        if np.prod(shape) != table.shape[1]:
            raise InputError(f"X has rows of {table.shape[1]} values, not images of shape {shape}; set image_shape")
        return table.reshape(len(table), *shape)

    def _adopt(self, ensemble: Ensemble, classes: np.ndarray, owners: np.ndarray) -> None:
        fitted = [FittedTemplate(ensemble.frame, component) for component in ensemble.mixture.components]
        self._ensemble, self._owners = ensemble, owners
        self.classes_, self.template_classes_ = classes, classes[owners]
        self.templates_ = np.array([one.grey(one.parameters.template) for one in fitted])
        self.weights_ = ensemble.mixture.weights
        self.noise_variance_ = fitted[0].noise_variance

    def _dump(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        self._require_fit()
        frame, mixture = self._ensemble.frame, self._ensemble.mixture
        arrays = nest({"frame": frame.to_arrays(), "mixture": mixture.to_arrays()})
        classes = np.array(self.classes_.tolist())  # text from a data frame is held as objects
        settings = asdict(mixture.components[0].resolution.settings)
        return {**arrays, "classes": classes, "owners": self._owners}, {"settings": settings}

    def _restore(self, arrays: Mapping[str, np.ndarray], metadata: Mapping[str, Any]) -> None:
        frame, settings = (
            Frame.from_arrays(part_of(arrays, "frame")),
            Settings.from_dict(metadata["settings"]),
        )
        ensemble = Ensemble.from_arrays(frame, part_of(arrays, "mixture"), settings)
        self._adopt(ensemble, arrays["classes"], arrays["owners"])


def _encode(y: Any, n_images: int) -> tuple[np.ndarray, np.ndarray]:
    """The sorted classes, and each image's place among them."""
    y = np.asarray(y)
    if y.shape not in ((n_images,), (n_images, 1)):
        raise InputError(f"y must hold one class for each of the {n_images} images, but has shape {y.shape}")
    try:
        check_classification_targets(y.ravel())
    except (ValueError, TypeError) as error:
        raise InputError(f"y must hold classes, such as whole numbers or text: {error}") from error
    classes, groups = np.unique(y.ravel(), return_inverse=True)
    if len(classes) < 2:
        raise InputError(f"y holds only the class {classes[0]}, but at least two are needed")
    return classes, groups
