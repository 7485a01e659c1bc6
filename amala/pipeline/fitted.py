"""A fitted template in its frame: the bridge between the model's arrays and the user's space and units."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from amala.imaging.alignment.frame import Frame
from amala.imaging.labels import LabelAtlas
from amala.imaging.transform import SubjectTransform
from amala.models.template.inference import ModeFinder
from amala.models.template.parameters import Parameters
from amala.models.template.resolution import resolution_of
from amala.models.template.settings import Settings, length_unit
from amala.pipeline.blocks import Subject


@dataclass(frozen=True, eq=False)
class FittedTemplate:
    frame: Frame
    parameters: Parameters
    labels: LabelAtlas | None = None

    def __getstate__(self) -> dict:
        return {name: value for name, value in vars(self).items() if name != "find_modes"}

    @cached_property
    def find_modes(self) -> ModeFinder:
        return ModeFinder(self.parameters)

    @property
    def unit(self) -> float:
        """The model's unit of length, in the world's."""
        return length_unit(self.frame.grid.spacing)

    @property
    def noise_variance(self) -> float:
        return self.parameters.noise_variance * self.frame.intensity_scale**2

    def grey(self, working: np.ndarray) -> np.ndarray:
        """Working grey levels on the scale of the user's images."""
        return np.asarray(np.float32(self.frame.intensity_offset) + np.float32(self.frame.intensity_scale) * working)

    def transform(self, z: np.ndarray, subject: Subject | None = None, n_threads: int = 1) -> SubjectTransform:
        """For one z. With no subject, from an image on the template's own grid."""
        grid, deformation = self.frame.grid, self.parameters.resolution.deformation_in_voxels
        return SubjectTransform(
            subject.grid if subject else grid,
            grid,
            subject.placement.subject_to_template if subject else np.eye(grid.ndim + 1),
            deformation.displacement(z[None], n_threads)[0],
            n_threads=n_threads,
        )

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The settings are not among them."""
        parts = {"frame": self.frame, "parameters": self.parameters, "labels": self.labels}
        return nest({name: part.to_arrays() for name, part in parts.items() if part is not None})  # type: ignore[attr-defined]

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], settings: Settings) -> "FittedTemplate":
        labels = part_of(arrays, "labels")
        return cls(
            Frame.from_arrays(part_of(arrays, "frame")),
            Parameters.from_arrays(part_of(arrays, "parameters"), resolution_of(settings, 1)),
            LabelAtlas.from_arrays(labels) if labels else None,
        )


def nest(parts: Mapping[str, Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {f"{part}.{name}": array for part, arrays in parts.items() for name, array in arrays.items()}


def part_of(arrays: Mapping[str, np.ndarray], part: str) -> dict[str, np.ndarray]:
    """Undoes `nest`."""
    return {name.removeprefix(f"{part}."): array for name, array in arrays.items() if name.startswith(f"{part}.")}
