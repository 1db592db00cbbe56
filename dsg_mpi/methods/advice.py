"""What to change when a method diverges or crawls."""

from typing import TYPE_CHECKING, Any

from dsg_mpi.methods.base import Method

if TYPE_CHECKING:
    from dsg_mpi.observer.conditioning import Conditioning

ILL_CONDITIONED = 1000.0


def cure_for_divergence(method: Method[Any], *, compressed: bool, sampled: bool = False) -> str:
    """It goes by the method's fields, so that a user's method with an `alpha` gets advice too."""
    if hasattr(method, "sigma_min"):
        cure = f"Raise the least inverse step above {method.sigma_min:.3g} (--safeguards MIN,MAX, or theory)"
    elif hasattr(method, "alpha"):
        cure = f"Try a --step below {method.alpha:.3g}"
    else:
        cure = "Check that the costs are smooth and convex, and that any L given is not too small"
    if compressed:
        cure += ", or a smaller --damping"
    if sampled:
        return f"{cure}; or a larger --batch-size."
    return f"{cure}; or try --method {'nids' if method.name == 'auto' else 'auto'}."


def why_it_crawls(method: Method[Any], conditioning: "Conditioning", *, has_prox: bool = False) -> str | None:
    """None if the costs' curvature does not explain it, or if the method already undoes that."""
    spread, condition = conditioning
    if method.name == "auto-newton" or not max(spread, condition or 0) >= ILL_CONDITIONED:
        return None
    findings = []
    if condition:
        findings.append(f"the summed Hessian has condition number {condition:.0e}")
    if spread >= ILL_CONDITIONED:
        findings.append(
            f"the curvature along one coordinate is {spread:.0e} times that along another, "
            f"as when features' scales differ {spread**0.5:,.0f}-fold"
        )
    cure = "Use --method auto-newton, which fits a step to each."
    if method.variance_reduced:
        cure = "Standardize the data, or use --method auto-newton, without --batch-size."
    if has_prox:
        cure = "Standardize the data, or raise --l2 or --iterations."
    return (
        f"The problem is ill-conditioned: {', and '.join(findings)}. {method.name} takes one step length for "
        f"all directions, so it crawls along the flat ones. {cure}"
    )
