"""Thirty unconstrained CUTEst problems in vectorised NumPy, with analytic gradients.

Definitions and starts follow S2MPJ's translation of CUTEst. In the formulas indices
start at 1, and a sum runs over every i for which its variables exist unless it says otherwise.
"""

from problems.cutest.registry import load, names

__all__ = ["load", "names"]
