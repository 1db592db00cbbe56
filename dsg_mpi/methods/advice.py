"""What to change when a method diverges."""

from typing import Any

from dsg_mpi.methods.base import Method


def cure_for_divergence(method: Method[Any], *, compressed: bool) -> str:
    """It goes by the method's fields, so that a user's method with an `alpha` gets advice too."""
    if hasattr(method, "sigma_min"):
        cure = f"Raise the least inverse step above {method.sigma_min:.3g} (--safeguards MIN,MAX, or theory)"
    elif hasattr(method, "alpha"):
        cure = f"Try a --step below {method.alpha:.3g}"
    else:
        cure = "Check that the costs are smooth and convex, and that any L given is not too small"
    if compressed:
        cure += ", or a smaller --damping"
    return f"{cure}; or try --method {'nids' if method.name == 'auto' else 'auto'}."
