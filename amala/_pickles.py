"""The private paths that pickles of version 0.1 name, and where they lead now."""

import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from pkgutil import resolve_name
from types import ModuleType

MOVED = {
    "amala.estimators.blocks.Subject": "amala.pipeline.blocks:Subject",
    "amala.estimators.ensemble.Ensemble": "amala._pickles:Retired",
    "amala.estimators.fitted.FittedTemplate": "amala.pipeline.fitted:FittedTemplate",
    "amala.estimators.registration.Matched": "amala.estimators.registration:RegistrationData",
    "amala.estimators.subjects.Previews": "amala._pickles:Retired",
    "amala.imaging.alignment.Aligner": "amala.imaging.alignment.affine:Aligner",
    "amala.imaging.alignment.Level": "amala.imaging.alignment.affine:MeanLevel",
    "amala.imaging.entries.Entry": "amala.io.inputs.entries:Entry",
    "amala.imaging.mapping.Mapping": "amala.imaging.transform:SubjectTransform",
    "amala.imaging.placement.Frame": "amala.imaging.alignment.frame:Frame",
    "amala.imaging.placement.Placement": "amala.imaging.alignment.frame:Placement",
    "amala.imaging.readers.dicom.DicomFile": "amala.io.readers.dicom:DicomFile",
    "amala.imaging.sources.Source": "amala.io.inputs.sources:Source",
    "amala.models.mixed.curve.Curve": "amala.models.mixed_effects.curve:Curve",
    "amala.models.mixture.fitting.Mixture": "amala.models.mixture.model:Mixture",
    "amala.models.template.level.level_of": "amala._pickles:settings_of",
    "amala.samplers.blocks.BlockMatrix": "amala.samplers.dense_diagonal:DenseDiagonal",
}


class Retired:
    """Holds the fields of a class that is gone, until the estimator around it has read them."""


def settings_of(settings: object, shrink: int) -> object:
    """Stands for a level of the model, which was pickled as these two."""
    return settings


def old_names(module: str) -> Callable[[str], object]:
    """A `__getattr__` for a module that once defined what has moved."""

    def find(name: str) -> object:
        if f"{module}.{name}" not in MOVED:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return resolve_name(MOVED[f"{module}.{name}"])

    return find


class _OldModules:
    """An importer. Python asks it last, so only for modules that no longer exist."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        is_old = any(path.startswith(f"{name}.") for path in MOVED)
        return ModuleSpec(name, self, is_package=True) if is_old else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = old_names(module.__name__)


sys.meta_path.append(_OldModules())
