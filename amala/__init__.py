"""Statistical atlases of 2D and 3D images by stochastic EM with an anisotropic Langevin sampler."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Each public name is imported on first use, so that `import amala` costs nothing.
_HOMES = {
    "Atlas": "amala.estimators.atlas",
    "AtlasMixture": "amala.estimators.mixture",
    "AtlasClassifier": "amala.estimators.classifier",
    "PrincipalModes": "amala.estimators.modes",
    "Registration": "amala.estimators.registration",
    "load": "amala.estimators.saving",
    "write_report": "amala.report.page",
    "plot_template": "amala.report.figures",
    "plot_traces": "amala.report.figures",
    "plot_modes": "amala.report.figures",
    "plot_samples": "amala.report.figures",
    "plot_variability": "amala.report.figures",
    "plot_subjects": "amala.report.figures",
    "InputError": "amala._errors",
    "LatentModel": "amala.saem.model",
    "SAEM": "amala.estimators.saem",
    "MixedEffects": "amala.estimators.mixed_effects",
    "sample": "amala.samplers.run",
    "SampleResult": "amala.samplers.result",
    "check_gradient": "amala.samplers.density",
    "AMALA": "amala.samplers.langevin",
    "MALA": "amala.samplers.langevin",
    "AdaptiveMALA": "amala.samplers.adaptive",
    "HybridGibbs": "amala.samplers.gibbs",
    "Mode": "amala.samplers.mode",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'amala' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
