"""Truncation on random boundaries (Allassonnière and Kuhn, Algorithm 1)."""

from collections.abc import Callable
from dataclasses import dataclass
from math import isfinite


@dataclass(frozen=True)
class Truncation:
    """The compact sets K_kappa, the jump bounds epsilon_zeta and the function Psi.

    Sizes are maximum norms, each statistic in a unit of its own (see `State.units`), so that the
    defaults suit data of any scale:

        K_kappa = {|s| <= radius * growth ** kappa}        epsilon_zeta = jump * (1 + zeta) ** -jump_decay

    The convergence theorem asks for a `jump_decay` between 1/2 and the decay of the gains.
    """

    radius: float = 1e8
    growth: float = 10.0
    jump: float = 1e12
    jump_decay: float = 0.55
    psi: Callable[[int], int] = lambda nu: 1  # must satisfy psi(nu) > -nu

    def admits(self, size: float, jump: float, *, kappa: int, zeta: int) -> bool:
        """Whether statistics of this size, reached by this jump, may be kept."""
        # The negative power underflows to zero where a positive one would raise OverflowError.
        inside = isfinite(size) and size * self.growth**-kappa <= self.radius
        return inside and jump <= self.jump * (1 + zeta) ** -self.jump_decay
