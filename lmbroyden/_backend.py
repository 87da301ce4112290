"""Chooses between the compiled module and its NumPy twin."""

from __future__ import annotations

import importlib
from types import ModuleType
from typing import Literal

compiled: ModuleType | None
try:
    compiled = importlib.import_module("lmbroyden._compiled")
except ModuleNotFoundError:  # installed without a C compiler
    compiled = None


def backend() -> Literal["compiled", "numpy"]:
    """Which implementation of the 2M-by-2M recursion is in use.

    "numpy" means that no C compiler was found at install time. The results are the same to
    rounding, and each iteration takes longer.
    """
    return "numpy" if compiled is None else "compiled"
