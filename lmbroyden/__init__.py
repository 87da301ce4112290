"""Limited-memory quasi-Newton optimization with the full Broyden class.

`lmbroyden.torch` and `lmbroyden.plot` load at first use, since they need extras.
"""

import importlib as _importlib
from types import ModuleType as _ModuleType

from lmbroyden._backend import backend
from lmbroyden._doors.hessian_update import BroydenUpdate
from lmbroyden._doors.minimize import minimize
from lmbroyden._doors.optimizer import Optimizer
from lmbroyden._doors.scipy_method import scipy_method
from lmbroyden._matrix.operator import BroydenMatrix
from lmbroyden._policies import Pair
from lmbroyden._solver.line_search import LineSearch
from lmbroyden._solver.reasons import Reason

__version__ = "0.1.0"
__all__ = [
    "BroydenMatrix",
    "BroydenUpdate",
    "LineSearch",
    "Optimizer",
    "Pair",
    "Reason",
    "backend",
    "minimize",
    "scipy_method",
]


def __getattr__(name: str) -> _ModuleType:
    if name in ("plot", "torch"):
        return _importlib.import_module(f"lmbroyden.{name}")
    raise AttributeError(f"module 'lmbroyden' has no attribute {name!r}")
