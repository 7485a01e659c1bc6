"""The public names, and their homes."""

from ._errors import InputError as InputError
from .estimators.atlas import Atlas as Atlas
from .estimators.classifier import AtlasClassifier as AtlasClassifier
from .estimators.loading import load as load
from .estimators.mixed_effects import MixedEffects as MixedEffects
from .estimators.mixture import AtlasMixture as AtlasMixture
from .estimators.modes import PrincipalModes as PrincipalModes
from .estimators.morphometry import Morphometry as Morphometry
from .estimators.morphometry import morphometry as morphometry
from .estimators.registration import Registration as Registration
from .estimators.saem import SAEM as SAEM
from .report.figures import plot_modes as plot_modes
from .report.figures import plot_samples as plot_samples
from .report.figures import plot_subjects as plot_subjects
from .report.figures import plot_template as plot_template
from .report.figures import plot_traces as plot_traces
from .report.figures import plot_variability as plot_variability
from .report.latent_figures import plot_convergence as plot_convergence
from .report.latent_figures import plot_fits as plot_fits
from .report.latent_figures import plot_predictive_check as plot_predictive_check
from .report.latent_figures import plot_residuals as plot_residuals
from .report.page import write_report as write_report
from .saem.latent_chains import LatentModel as LatentModel
from .samplers.adaptive import AdaptiveMALA as AdaptiveMALA
from .samplers.density import check_gradient as check_gradient
from .samplers.gibbs import HybridGibbs as HybridGibbs
from .samplers.langevin import AMALA as AMALA
from .samplers.langevin import MALA as MALA
from .samplers.mode import Mode as Mode
from .samplers.result import SampleResult as SampleResult
from .samplers.run import sample as sample

__version__: str
