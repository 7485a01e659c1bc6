"""Samplers by name."""

from amala._errors import InputError
from amala.samplers.adaptive import AdaptiveMALA
from amala.samplers.base import Sampler
from amala.samplers.gibbs import HybridGibbs
from amala.samplers.langevin import AMALA, MALA
from amala.samplers.mode import Mode

SAMPLERS: dict[str, Sampler] = {
    "amala": AMALA(),
    "amala-published": AMALA.published(),
    "mala": MALA(),
    "adaptive-mala": AdaptiveMALA(),
    "gibbs": HybridGibbs(),
    "fam": Mode(),
}


def get_sampler(sampler: str | Sampler) -> Sampler:
    if isinstance(sampler, Sampler):
        return sampler
    if isinstance(sampler, str) and sampler in SAMPLERS:
        return SAMPLERS[sampler]
    raise InputError(
        f"sampler must be an object such as amala.AMALA() or one of {', '.join(SAMPLERS)}; got {sampler!r}"
    )
