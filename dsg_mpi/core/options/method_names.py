"""The names of the built-in methods. Options are checked against them before NumPy or any method is imported."""

from dsg_mpi.core.errors import InputError

# Each name leads to a module in `dsg_mpi.methods` and a class in it. A rank imports only the methods that it runs.
METHODS = {
    "dsg": ("dsg", "Dsg"),
    "dsg-printed": ("dsg", "DsgPrinted"),
    "dsg-balanced": ("balanced", "DsgBalanced"),
    "auto": ("auto", "Auto"),
    "auto-newton": ("newton", "AutoNewton"),
    "tracking": ("tracking", "Tracking"),
    "atc-tracking": ("tracking", "AtcTracking"),
    "dgd": ("dgd", "Dgd"),
    "dgd-diminishing": ("dgd", "DiminishingDgd"),
    "subgradient": ("subgradient", "Subgradient"),
    "extra": ("extra", "Extra"),
    "nids": ("nids", "Nids"),
    "exact-diffusion": ("nids", "ExactDiffusion"),
    "proxskip": ("proxskip", "ProxSkip"),
    "admm": ("admm", "Admm"),
    "opapc": ("opapc", "Opapc"),
    "dgm-bb-c": ("dgm_bb", "DgmBbC"),
    "centralized": ("centralized", "CentralizedSpectral"),
    "push-pull": ("push_pull", "PushPull"),
    "robust-tracking": ("robust_tracking", "RobustTracking"),
    "robust-balanced": ("robust_balanced", "RobustBalanced"),
    "dsgd": ("momentum", "Dsgd"),
    "qg-dsgd": ("momentum", "QuasiGlobal"),
    "momentum-tracking": ("momentum", "MomentumTracking"),
    "gt-saga": ("tracking", "GtSaga"),
    "led": ("led", "Led"),
    "centralized-sgd": ("momentum", "CentralizedSgd"),
}
NAME = r"\w[\w.+-]{0,63}"  # A method's name becomes a folder, a column and a key, so it must match this.


def require_known(name: str) -> None:
    """Refuse a name that is not a built-in method's."""
    if name not in METHODS:
        raise InputError(
            f"there is no method '{name}'. Choose from: {', '.join(METHODS)}; or give your own as FILE.py:CLASS."
        )
