"""What an atlas has learnt of its subjects' covariates."""

from dataclasses import dataclass, replace

import numpy as np

from amala._arrays import Arrays, nest, part_of
from amala.imaging.transform import SubjectTransform
from amala.models.regression.normative import NormativeModel
from amala.models.regression.predictors import Predictors
from amala.models.template.resolution import Resolution
from amala.models.template.variation import Variation
from amala.pipeline.blocks import Subject

LEAST_JACOBIAN = 0.05  # a small deformation may fold


@dataclass(frozen=True, eq=False)
class Regression:
    predictors: Predictors
    centre: np.ndarray  # the mean row of the subjects that count, at which the shape is the template's
    effects: np.ndarray  # (columns, dim): on a subject's shape, with its size and stretch, by least squares
    residual: Variation  # of the shapes about that
    inflation: float  # of its loadings, which makes up for the coefficients that were fitted
    volumes: NormativeModel | None = None  # of the log-Jacobians

    @property
    def overall(self) -> Variation:
        """Of the whole population."""
        return replace(self.residual, loadings=np.vstack([self.residual.loadings / self.inflation, self.effects]))

    def shapes(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray((rows - self.centre) @ self.effects)

    def deviation(
        self, row: np.ndarray, subject: Subject, transform: SubjectTransform, *, is_member: bool = False
    ) -> np.ndarray:
        assert self.volumes is not None
        return self.volumes.scores(np.append(1, row), log_jacobian(subject, transform), is_member=is_member)

    def rms(self, deviation: np.ndarray) -> float:
        """Over what is observed of the template's object."""
        values = deviation if self.residual.region is None else deviation[self.residual.region]
        values = values[np.isfinite(values)]
        return float(np.sqrt(np.mean(np.square(values), dtype=float))) if len(values) else np.nan

    def to_arrays(self) -> Arrays:
        parts = {
            "predictors": self.predictors.to_arrays(),
            "residual": self.residual.to_arrays(),
            "volumes": vars(self.volumes) if self.volumes else {},
        }
        return nest(parts) | {"centre": self.centre, "effects": self.effects, "inflation": np.asarray(self.inflation)}

    @classmethod
    def from_arrays(cls, arrays: Arrays, resolution: Resolution) -> "Regression":
        return cls(
            Predictors.from_arrays(part_of(arrays, "predictors")),
            arrays["centre"],
            arrays["effects"],
            Variation.from_arrays(part_of(arrays, "residual"), resolution),
            float(arrays["inflation"]),
            NormativeModel(**volumes) if (volumes := part_of(arrays, "volumes")) else None,
        )


def log_jacobian(subject: Subject, transform: SubjectTransform) -> np.ndarray:
    zoom = subject.placement.magnification**subject.grid.ndim  # a picture's is no part of its subject's size
    return np.asarray(np.log(np.maximum(transform.jacobian() / np.float32(zoom), LEAST_JACOBIAN)))
