"""Statistical atlases of 2D and 3D images by stochastic EM with an anisotropic Langevin sampler."""

from importlib import import_module
from typing import TYPE_CHECKING

from amala import _pickles  # noqa: F401
from amala._build import __version__ as __version__

if TYPE_CHECKING:
    from amala._errors import InputError as InputError
    from amala.estimators.atlas import Atlas as Atlas
    from amala.estimators.classifier import AtlasClassifier as AtlasClassifier
    from amala.estimators.loading import load as load
    from amala.estimators.mixed_effects import MixedEffects as MixedEffects
    from amala.estimators.mixture import AtlasMixture as AtlasMixture
    from amala.estimators.modes import PrincipalModes as PrincipalModes
    from amala.estimators.registration import Registration as Registration
    from amala.estimators.saem import SAEM as SAEM
    from amala.report.figures import plot_modes as plot_modes
    from amala.report.figures import plot_samples as plot_samples
    from amala.report.figures import plot_subjects as plot_subjects
    from amala.report.figures import plot_template as plot_template
    from amala.report.figures import plot_traces as plot_traces
    from amala.report.figures import plot_variability as plot_variability
    from amala.report.page import write_report as write_report
    from amala.saem.latent_chains import LatentModel as LatentModel
    from amala.samplers.adaptive import AdaptiveMALA as AdaptiveMALA
    from amala.samplers.density import check_gradient as check_gradient
    from amala.samplers.gibbs import HybridGibbs as HybridGibbs
    from amala.samplers.langevin import AMALA as AMALA
    from amala.samplers.langevin import MALA as MALA
    from amala.samplers.mode import Mode as Mode
    from amala.samplers.result import SampleResult as SampleResult
    from amala.samplers.run import sample as sample

# Each public name is imported on first use, so that `import amala` costs nothing.
_HOMES = {
    "Atlas": "amala.estimators.atlas",
    "AtlasMixture": "amala.estimators.mixture",
    "AtlasClassifier": "amala.estimators.classifier",
    "PrincipalModes": "amala.estimators.modes",
    "Registration": "amala.estimators.registration",
    "load": "amala.estimators.loading",
    "write_report": "amala.report.page",
    "plot_template": "amala.report.figures",
    "plot_traces": "amala.report.figures",
    "plot_modes": "amala.report.figures",
    "plot_samples": "amala.report.figures",
    "plot_variability": "amala.report.figures",
    "plot_subjects": "amala.report.figures",
    "InputError": "amala._errors",
    "LatentModel": "amala.saem.latent_chains",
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


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'amala' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
