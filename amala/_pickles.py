"""The paths that pickles of version 0.1 name, and where they lead now."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "amala.estimators.blocks": "amala.pipeline.blocks",
    "amala.estimators.ensemble": "amala.pipeline.ensemble",
    "amala.estimators.fitted": "amala.pipeline.fitted",
    "amala.estimators.subjects": "amala.pipeline.subjects",
    "amala.imaging.entries": "amala.io.inputs.entries",
    "amala.imaging.placement": "amala.imaging.alignment.frame",
    "amala.imaging.sources": "amala.io.inputs.sources",
    "amala.models.mixed": "amala.models.mixed_effects",
    "amala.models.mixed.curve": "amala.models.mixed_effects.curve",
    "amala.models.mixture.fitting": "amala.models.mixture.model",
    "amala.models.template.level": "amala.models.template.resolution",
}


class _Finder:
    """Python asks it last, so only for modules that do not exist."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = lambda name: getattr(import_module(MOVED[module.__name__]), name)


sys.meta_path.append(_Finder())  # type: ignore[arg-type]
