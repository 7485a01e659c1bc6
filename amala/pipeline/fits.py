"""All that each kind of fit has found, read-only, and the keys under which it is saved."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from amala._arrays import Arrays, nest, part_of
from amala.imaging.alignment.frame import Frame
from amala.models.mixture.model import Mixture
from amala.models.mixture.scoring import Scorer
from amala.models.template.parameters import Parameters
from amala.models.template.resolution import resolution_of
from amala.models.template.settings import Settings
from amala.pipeline.fitted import FittedTemplate
from amala.pipeline.previews import Previews, make_previews
from amala.pipeline.progress import name_traces
from amala.pipeline.subjects import Selector, summarize_subjects
from amala.pipeline.training import Training


@dataclass(frozen=True, eq=False)
class AtlasFit:
    fitted: FittedTemplate
    mean: np.ndarray  # of the images, in working grey levels
    history: Arrays
    subjects: Arrays
    seed: int
    previews: Previews | None = None

    @classmethod
    def of(
        cls, data: Training, parameters: Parameters, mean: np.ndarray, history: np.ndarray, select: Selector
    ) -> "AtlasFit":
        fitted = FittedTemplate(data.frame, parameters)
        table, labels = summarize_subjects(data, fitted, select)
        previews = make_previews(data, fitted, select, table)
        return cls(replace(fitted, labels=labels), mean, name_traces(history, fitted), table, data.seed, previews)

    @property
    def components(self) -> tuple["AtlasFit", ...]:
        return (self,)

    @property
    def weights(self) -> np.ndarray:
        return np.ones(1)

    def to_arrays(self) -> Arrays:
        previews = (
            {} if self.previews is None else {name: x for name, x in vars(self.previews).items() if x is not None}
        )
        tables = nest({"history": self.history, "subjects": self.subjects, "previews": previews})
        return {**self.fitted.to_arrays(), "mean": self.mean, "seed": np.array(str(self.seed)), **tables}

    @classmethod
    def from_arrays(cls, arrays: Arrays, settings: Settings) -> "AtlasFit":
        history, subjects, previews = (part_of(arrays, part) for part in ("history", "subjects", "previews"))
        fitted, axis = FittedTemplate.from_arrays(arrays, settings), previews.pop("axis", None)
        pictures = Previews(**previews, axis=None if axis is None else int(axis)) if previews else None
        return cls(fitted, arrays["mean"], history, subjects, int(arrays["seed"]), pictures)


@dataclass(frozen=True, eq=False)
class MixtureFit:
    components: tuple[AtlasFit, ...]
    weights: np.ndarray
    membership: np.ndarray
    history: Arrays

    @property
    def fitted(self) -> FittedTemplate:
        """For what the components share: the frame, the settings and the noise."""
        return self.components[0].fitted

    @cached_property
    def scorer(self) -> Scorer:
        return Scorer([one.fitted.parameters for one in self.components], self.weights)

    def to_arrays(self) -> Arrays:
        parts = {f"component{k}": one.to_arrays() for k, one in enumerate(self.components)}
        return nest({**parts, "history": self.history}) | {"weights": self.weights, "membership": self.membership}

    @classmethod
    def from_arrays(cls, arrays: Arrays, settings: Settings) -> "MixtureFit":
        parts = (part_of(arrays, f"component{k}") for k in range(len(arrays["weights"])))
        components = tuple(AtlasFit.from_arrays(part, settings) for part in parts)
        return cls(components, arrays["weights"], arrays["membership"], part_of(arrays, "history"))


@dataclass(frozen=True, eq=False)
class ClassifierFit:
    frame: Frame
    mixture: Mixture
    classes: np.ndarray
    owners: np.ndarray  # the place of each template's class among them, ascending

    @property
    def fitted(self) -> FittedTemplate:
        """As for a mixture."""
        return FittedTemplate(self.frame, self.mixture.components[0])

    @cached_property
    def scorer(self) -> Scorer:
        return Scorer(self.mixture.components, self.mixture.weights)

    def to_arrays(self) -> Arrays:
        arrays = nest({"frame": self.frame.to_arrays(), "mixture": self.mixture.to_arrays()})
        return arrays | {"classes": self.classes, "owners": self.owners}

    @classmethod
    def from_arrays(cls, arrays: Arrays, settings: Settings) -> "ClassifierFit":
        mixture = Mixture.from_arrays(part_of(arrays, "mixture"), resolution_of(settings, 1))
        return cls(Frame.from_arrays(part_of(arrays, "frame")), mixture, arrays["classes"], arrays["owners"])


Fit = AtlasFit | MixtureFit | ClassifierFit
