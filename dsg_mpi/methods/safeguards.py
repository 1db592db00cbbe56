"""The first inverse step σ⁰ of a spectral method, and the interval that σ is clipped to."""

from typing import NamedTuple

from dsg_mpi.methods.settings import Settings

MARGIN = 0.99  # the theorem's inequalities are strict


class Safeguards(NamedTuple):
    sigma_0: float
    sigma_min: float
    sigma_max: float


def choose(settings: Settings) -> Safeguards:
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
    return Safeguards(min(max(1 / step if step else level, low), high), low, high)
