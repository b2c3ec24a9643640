"""Item response and mixed models with casewise scores: DIF, robust SEs, Vuong tests and trees.

The names in ``__all__`` and the command line are the public interface. Each is imported on first
use, so that ``import irtglmm`` loads neither Numba nor Matplotlib.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "errors": (
        "AccuracyWarning",
        "BoundaryWarning",
        "ConvergenceWarning",
        "DataWarning",
        "InputError",
        "IrtglmmWarning",
    ),
    "tables.files": ("read_table",),
    "tables.reshape": ("long_to_wide", "wide_to_long"),
    "engine.fit": ("Fit",),
    "engine.results": ("TestResult",),
    "mml.irt": ("irt", "rasch"),
    "mixed.glmm": ("glmm",),
    "inference.fluctuation": ("fluctuation_test",),
    "inference.score": ("score_test",),
    "inference.lr": ("lr_test",),
    "inference.wald": ("wald_test",),
    "inference.vuong": ("vuong",),
    "inference.study": ("power_study",),
    "invariance.dif": ("dif",),
    "invariance.tree": ("tree",),
    "report.plot": ("plot",),
    "report.page": ("write_report",),
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = ["datasets", *_HOME_OF]

if TYPE_CHECKING:
    pass


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module("irtglmm.datasets")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'irtglmm' has no attribute {name!r}")
    return getattr(import_module(f"irtglmm.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
