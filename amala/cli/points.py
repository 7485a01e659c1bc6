"""The points that `register` carries, either way."""

import copy
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from amala._feedback import warn
from amala.estimators.base import Estimator, fit_of
from amala.estimators.registration import Registration
from amala.imaging.points import Points, to_subject, to_template
from amala.io.inputs.sources import Source
from amala.io.points.files import read_one, write_points
from amala.io.points.pairing import pair_points, place_on, view_of
from amala.io.views import View


class CarriedPoints(NamedTuple):
    of_subjects: list[Points | None]
    of_template: Points | None
    template: View

    @classmethod
    def read(cls, model: Estimator, sources: Sequence[Source], own: str | None, shared: str | None) -> "CarriedPoints":
        """Before any image is matched, so that a fault in them costs no time."""
        view = fit_of(model).fitted.view
        sets = [None] * len(sources) if own is None else pair_points(sources, own, "points")
        for marks in filter(None, sets):
            if len(set(marks.names)) < len(marks.names):
                warn(f"{marks.origin}: repeats names of points; if they are of several images, add a column 'image'")
        placed = [place_on(source, marks) if marks else None for source, marks in zip(sources, sets, strict=True)]
        return cls(placed, None if shared is None else read_one(shared).inside(view, "the template"), view)

    def write(self, registrations: Sequence[Registration], folder: Path) -> None:
        for registration, own in zip(registrations, self.of_subjects, strict=True):
            one = copy.copy(registration)  # so that the fields it computes are not kept
            if own:
                write_points(folder / f"{one.name}_carried_points", to_template(one._transform, own), self.template)
            if self.of_template:
                marked = to_subject(one._transform, self.of_template)
                write_points(folder / f"{one.name}_points", marked, view_of(one._subject.source))
