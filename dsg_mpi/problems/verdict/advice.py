"""Advice for a method that diverges, is slow or is not exact. It names only methods that can run the problem."""

from typing import TYPE_CHECKING, Any, NamedTuple

from dsg_mpi.methods.base import Method

if TYPE_CHECKING:
    from dsg_mpi.problems.verdict.conditioning import Conditioning

ILL_CONDITIONED = 1000.0


class Situation(NamedTuple):
    """The facts about a run that decide which cures can be advised."""

    has_prox: bool = False
    sampled: bool = False
    compressed: bool = False
    unreliable: bool = False  # Links are one-way, lose packets or are asynchronous.
    negative_weights: bool = False
    raw_features: bool = False  # The problem is a fit to data whose features differ widely in size.
    has_data: bool = False


PLAIN = Situation()


def cure_for_divergence(method: Method[Any], situation: Situation) -> str:
    """Return advice that depends on the method's attributes, so that a user's method with `alpha` gets it too."""
    if hasattr(method, "sigma_min"):
        cure = f"Raise the least inverse step above {method.sigma_min:.3g} (--safeguards MIN,MAX, or theory)"
    elif hasattr(method, "alpha"):
        cure = f"Try a --step below {method.alpha:.3g}"
    else:
        cure = "Check that the costs are smooth and convex, and that any L given is not too small"
    if situation.compressed:
        cure += ", or a smaller --damping"
    if situation.sampled:
        return f"{cure}; or a larger --batch-size."
    if situation.unreliable:
        others = [] if situation.has_prox else ["robust-balanced", "robust-tracking"]
    else:
        others = ["nids"] if situation.negative_weights else ["auto", "nids"]
    other = next((name for name in others if name != method.name), None)
    return f"{cure}; or try --method {other}." if other else f"{cure}."


def cure_for_inexactness(situation: Situation) -> str:
    if situation.sampled:
        start = "Leave" if situation.has_prox or situation.unreliable else "Try gt-saga with a constant step, or leave"
        cure = f"{start} out --batch-size and any schedule, or ask only for --epochs."
    elif situation.unreliable and situation.has_prox:
        cure = "No method with a prox is exact under packet loss. Pass --tol 0 to ask only for the iterations."
    else:
        name = "robust-balanced" if situation.unreliable else "nids" if situation.negative_weights else "auto"
        coding = " with difference coding" if situation.compressed else ""
        cure = f"Use an exact one, such as {name}{coding}, or --tol 0 to ask only for the iterations."
    return f"The method is not exact here. {cure}"


def why_it_crawls(method: Method[Any], conditioning: "Conditioning", situation: Situation = PLAIN) -> str | None:
    """Return how ill-conditioning slows the method, or None if it is mild or the method corrects for it."""
    spread, condition = conditioning
    if method.name == "auto-newton" or not max(spread, condition or 0) >= ILL_CONDITIONED:
        return None
    findings = []
    # The true condition number is at least the spread, so a smaller one means that rounding hid an eigenvalue.
    if condition and condition >= spread / 2:
        findings.append(f"the summed Hessian has condition number {condition:.0e}")
    if spread >= ILL_CONDITIONED:
        findings.append(f"the curvature along one coordinate is {spread:.0e} times that along another")
        if situation.raw_features or not situation.has_data:
            findings[-1] += f", as when features' scales differ {spread**0.5:,.0f}-fold"
    cures = []
    if not (situation.has_prox or situation.compressed or situation.unreliable or situation.negative_weights):
        cures.append("use --method auto-newton" + (" without --batch-size" if situation.sampled else ""))
    if situation.raw_features:
        cures.append("scale the features, as --standardize does")
    elif spread >= ILL_CONDITIONED and not situation.has_data:
        cures.append("rescale the coordinates to about equal curvature")
    elif not cures:
        cures.append("raise --l2" if situation.has_data else "add a small quadratic penalty to the costs")
    cure = ", or ".join(cures)
    return (
        f"The problem is ill-conditioned: {', and '.join(findings)}. {method.name} takes one step length for "
        f"all directions, so it crawls along the flat ones. {cure[0].upper()}{cure[1:]}."
    )
