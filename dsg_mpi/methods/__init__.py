"""One node's update for each method. To add one, write its file and add a line here."""

import importlib
from typing import TYPE_CHECKING, Any

from dsg_mpi.core.errors import InputError

if TYPE_CHECKING:
    from dsg_mpi.methods.base import Method

# By module and class, so that a rank imports only the methods that it runs.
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
NAME = r"\w[\w.+-]{0,63}"  # of any method, since it becomes a folder, a column and a key


def require_known(name: str) -> None:
    if name not in METHODS:
        raise InputError(
            f"there is no method '{name}'. Choose from: {', '.join(METHODS)}; or give your own as FILE.py:CLASS."
        )


def built_in(name: str) -> "type[Method[Any]]":
    require_known(name)
    module, attribute = METHODS[name]
    return getattr(importlib.import_module(f"{__name__}.{module}"), attribute)
