"""One fit of mixed effects: the start, SAEM, and what is computed at the estimate."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from amala._arrays import Arrays
from amala.models.mixed_effects.curve import Curve
from amala.models.mixed_effects.errors import standard_errors
from amala.models.mixed_effects.estimates import describe
from amala.models.mixed_effects.importance import Marginal, integrate
from amala.models.mixed_effects.model import MixedModel
from amala.models.mixed_effects.pooled import fit_pooled
from amala.models.mixed_effects.table import Table
from amala.saem.convergence import Moments, Verdict
from amala.saem.latent import Run, Watch
from amala.saem.latent_chains import Named
from amala.saem.schedule import Schedule
from amala.samplers.base import Sampler

_N_STEPS = 3
_MAX_UNDEFINED = 0.05
_NEGLIGIBLE = 0.1  # standard errors


@dataclass(frozen=True)
class Fit:
    estimates: dict[str, float]
    errors: dict[str, float]
    individual: np.ndarray  # natural parameters at the modes, (n_subjects, n_parameters)
    shrinkage: np.ndarray  # of each random effect
    marginal: Marginal
    history: Arrays
    moments: Moments
    verdict: Verdict


# Draws in the tails may overflow or leave the function's domain; they count as impossible.
@np.errstate(all="ignore")
def fit_table(
    curve: Curve,
    table: Table,
    sampler: Sampler,
    schedule: Schedule,
    *,
    error: str,
    diagonal: bool,
    seed: int,
    progress: bool | None,
) -> Fit:
    likelihood, noise = fit_pooled(curve, table, error)
    model = MixedModel(likelihood, noise, diagonal=diagonal)
    run = Run(model, sampler, n_steps=_N_STEPS, seed=seed, stacked=model.copies)

    def conclude(identified: Arrays) -> tuple[Named, np.ndarray]:
        return model.conclude(identified, run.simulation.draws, run.state.parameters)

    def slack(parameters: Named) -> dict[str, float]:
        errors = standard_errors(model, *conclude(model.identified(parameters)))
        return {name: _NEGLIGIBLE * error for name, error in errors.items()}

    watch = Watch(partial(describe, model), lambda state: model.identified(state.parameters), slack)
    parameters, modes = conclude(run.finish(schedule, watch, progress, prolong=True))
    errors, marginal = standard_errors(model, parameters, modes), integrate(model, parameters, modes, seed)

    verdict = run.judge(table.name_subject)
    if unknown := [name for name, error in errors.items() if not np.isfinite(error)]:
        verdict.append(
            f"the model is not identifiable: the data do not determine {', '.join(unknown)}. "
            "Hold a parameter fixed, use fewer random effects, or try other starting values."
        )
    if marginal.undefined.max() > _MAX_UNDEFINED:
        verdict.append(
            f"the function is not finite for {marginal.undefined.max():.0%} of the likely parameters of "
            f"{table.name_subject(int(marginal.undefined.argmax()))}, which biases the fit. "
            "If a parameter must be positive, make it log-normal."
        )
    loading = parameters["loading"][curve.random]
    return Fit(
        estimates={name: float(value) for name, value in describe(model, parameters).items()},
        errors=errors,
        individual=likelihood.natural(model.individual(modes, parameters))[0],
        shrinkage=1 - np.var(modes @ loading.T, axis=0) / np.square(loading).sum(axis=1),
        marginal=marginal,
        history=run.history(),
        moments=run.moments,
        verdict=verdict,
    )
