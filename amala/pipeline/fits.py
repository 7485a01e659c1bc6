"""All that each kind of fit has found, read-only, and the keys under which it is saved."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from amala._arrays import Arrays, add_arrays, nest, part_of
from amala._digits import shortened
from amala.execution.population import Population
from amala.imaging.alignment.frame import Frame
from amala.models.mixture.model import Mixture
from amala.models.mixture.scoring import Scorer
from amala.models.template.block_state import Selector
from amala.models.template.inference import ModeFinder
from amala.models.template.resolution import resolution_of
from amala.models.template.settings import Settings
from amala.models.template.tasks import move_to_modes
from amala.pipeline.deviations import learn_deviations
from amala.pipeline.exemplars import keep_exemplars
from amala.pipeline.fitted import FittedTemplate
from amala.pipeline.landmarks import learn_landmarks
from amala.pipeline.previews import Previews, make_previews
from amala.pipeline.progress import name_traces
from amala.pipeline.shapes import learn_variation
from amala.pipeline.subjects import summarize_subjects
from amala.pipeline.training import Training
from amala.pipeline.votes import hold_vote
from amala.saem.approximation import Statistics


@dataclass(frozen=True, eq=False)
class AtlasFit:
    fitted: FittedTemplate
    mean: np.ndarray  # of the images, in working grey levels
    history: Arrays
    subjects: Arrays
    seed: int
    previews: Previews | None = None
    gram: np.ndarray = field(default_factory=partial(np.empty, (0, 0)))  # the inner products of some subjects' shapes

    @classmethod
    def of(
        cls,
        data: Training,
        fitted: FittedTemplate,
        members: Population,
        statistics: Statistics,
        mean: np.ndarray,
        history: np.ndarray,
        select: Selector,
    ) -> "AtlasFit":
        """`members` are this template's images, which `select` picks from a block. The other arguments are theirs."""
        fitted, shapes, gram = learn_variation(data, fitted, statistics, select)
        table, norms = summarize_subjects(data, fitted, shapes)
        fitted = replace(fitted, learnt_norms=norms)
        if any(source.labels or source.landmarks or source.covariates for source in data.sources):
            members.reduce(partial(move_to_modes, find_modes=ModeFinder(fitted.parameters, data.n_threads)), add_arrays)
        if any(source.labels for source in data.sources):
            fitted, table = hold_vote(data, fitted, select, table)
            if data.fuses_labels:
                fitted = keep_exemplars(data, fitted, select, table["index"][table["voted"]])
        fitted, table = learn_landmarks(data, fitted, select, table)  # after the vote, which may flag more
        fitted, table = learn_deviations(data, fitted, select, table)
        previews = make_previews(data, fitted, select, table)
        return cls(fitted, shortened(mean), name_traces(history, fitted), table, data.seed, previews, gram)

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
        return {
            **self.fitted.to_arrays(),
            "mean": self.mean,
            "seed": np.array(str(self.seed)),
            "gram": self.gram,
            **tables,
        }

    @classmethod
    def from_arrays(cls, arrays: Arrays, settings: Settings) -> "AtlasFit":
        history, subjects, previews = (part_of(arrays, part) for part in ("history", "subjects", "previews"))
        fitted, axis = FittedTemplate.from_arrays(arrays, settings), previews.pop("axis", None)
        pictures = Previews(**previews, axis=None if axis is None else int(axis)) if previews else None
        return cls(
            fitted,
            arrays["mean"],
            history,
            subjects,
            int(arrays["seed"]),
            pictures,
            arrays.get("gram", np.empty((0, 0))),
        )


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
    lost_variance: np.ndarray | float = 0.0
    softening: float = np.nan  # divides the log-likelihoods, which are far too sure; NaN: not calibrated

    @property
    def log_shares(self) -> np.ndarray:
        """Of each class, in the training images."""
        return np.log(np.bincount(self.owners, self.mixture.weights))

    @property
    def fitted(self) -> FittedTemplate:
        """As for a mixture."""
        return FittedTemplate(self.frame, self.mixture.components[0], lost_variance=self.lost_variance)

    @cached_property
    def scorer(self) -> Scorer:
        return Scorer(self.mixture.components, self.mixture.weights)

    def to_arrays(self) -> Arrays:
        arrays = nest({"frame": self.frame.to_arrays(), "mixture": self.mixture.to_arrays()})
        return arrays | {
            "classes": self.classes,
            "owners": self.owners,
            "lost_variance": np.asarray(self.lost_variance),
            "softening": np.asarray(self.softening),
        }

    @classmethod
    def from_arrays(cls, arrays: Arrays, settings: Settings) -> "ClassifierFit":
        mixture = Mixture.from_arrays(part_of(arrays, "mixture"), resolution_of(settings, 1))
        frame, lost_variance = Frame.from_arrays(part_of(arrays, "frame")), arrays.get("lost_variance", 0.0)
        return cls(
            frame, mixture, arrays["classes"], arrays["owners"], lost_variance, float(arrays.get("softening", np.nan))
        )


Fit = AtlasFit | MixtureFit | ClassifierFit
