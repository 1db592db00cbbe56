"""The first inverse step σ⁰ of a spectral method, and the interval that σ is clipped to."""

from dataclasses import dataclass
from typing import Self

from dsg_mpi.methods.base import Method, S
from dsg_mpi.methods.settings import Settings

MARGIN = 0.99  # The theorem's inequalities are strict.


@dataclass(frozen=True)
class Safeguarded(Method[S]):
    """A method whose inverse step starts at `sigma_0` and stays within the safeguards."""

    sigma_0: float
    sigma_min: float
    sigma_max: float

    takes_step = True

    def __post_init__(self) -> None:
        if not (0 < self.sigma_min <= self.sigma_max and self.sigma_0 > 0):
            raise ValueError("the inverse steps must be positive, with sigma_min at most sigma_max.")

    @classmethod
    def configure(cls, settings: Settings) -> Self:
        return cls(*_choose(settings))


def _choose(settings: Settings) -> tuple[float, float, float]:
    """Return σ⁰, σ_min and σ_max."""
    step = settings.step
    if settings.safeguards == "paper":
        # Without L, take the user's step for the paper's 1/(3L).
        level = 3 * settings.lipschitz if settings.knows_lipschitz else 1 / settings.step_or(1 / 3)
        # The paper's absolute 10⁸ would fall below σ_min on unscaled data, so it grows with L there.
        low, high = level / 10, max(1e8, 1e4 * level)
    elif isinstance(settings.safeguards, tuple):
        low, high = settings.safeguards
        level = 3 * settings.lipschitz if not step and settings.knows_lipschitz else 10 * low
    else:
        # From the proof of Theorem 4.1: 1/σ_min < (1 − λ₂)/(μ + L) and σ_max/σ_min < 1 + μ/L.
        # The proof bounds ‖W − J‖ by λ₂, so λ₂ is taken as the second largest modulus.
        L, mu = settings.lipschitz, settings.convexity
        second = max(abs(settings.second_eigenvalue), abs(settings.smallest_eigenvalue))
        low = (mu + L) / (1 - second) / MARGIN
        level, high = 3 * L, low * (1 + MARGIN * mu / L)
    return min(max(1 / step if step else level, low), high), low, high
