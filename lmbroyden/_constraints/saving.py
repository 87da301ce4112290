"""What a `ConstrainedDriver` stores beyond any driver. That includes the Jacobian at x."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from lmbroyden._constraints.arrays import Matrix
from lmbroyden._constraints.driver import ConstrainedDriver, objective_at
from lmbroyden._constraints.rows import Values, compact
from lmbroyden._constraints.tangent import Tangent
from lmbroyden._fields import schema
from lmbroyden._fields.entries import DamageError, Entries, require
from lmbroyden._termination.check import PROBES


def _parts(driver: ConstrainedDriver) -> tuple[Any, ...]:
    return driver, driver.termination, driver.step, driver.step.search


def save(driver: ConstrainedDriver) -> dict[str, Any]:
    step, points = driver.step, {"point": driver.current, "best": driver.best}
    tangent = step.tangent
    stored = (
        step.merit.save()
        | step.direction.save()
        | {
            "tangent.sizes": tangent and tangent.sizes,
            "tangent.holds": tangent and 1.0 * np.append(tangent.pinned, tangent.active),
            "sqp.noise": driver.rows.noise,
            "sqp.terms": driver.termination.noise.terms,
            "sqp.history": np.column_stack([driver.violations, driver.falls]),
        }
    )
    for part in _parts(driver):
        stored |= part.MORE_STORED.collect(part)
    for name, point in (points | {"feasible": driver.feasible}).items():
        stored |= _save_values(f"sqp.{name}", getattr(point, "values", None), name in points)
    return stored


def _save_values(key: str, at: Values | None, has_jacobian: bool) -> dict[str, Any]:
    stored = {f"{key}.{name}": getattr(at, name, None) for name in "xcfg"}
    J = at.J if at is not None and has_jacobian else None
    if not scipy.sparse.issparse(J):
        return stored | {f"{key}.J": J, f"{key}.indices": None, f"{key}.indptr": None}
    return stored | {f"{key}.J": J.data, f"{key}.indices": J.indices, f"{key}.indptr": J.indptr}  # type: ignore[union-attr]


def load(driver: ConstrainedDriver, entries: Entries) -> None:
    """Fill a driver that `_solver/saving.py` has loaded."""
    step, m, n = driver.step, len(driver.rows.lower), driver.space.n
    for part in _parts(driver):
        entries.fill_from(part.MORE_STORED, part)
    require(np.shape(step.multipliers) == (m,), "sqp.multipliers has another length")
    require(driver.blamed is None or len(driver.blamed) == m + 1, "sqp.blamed has another length")
    step.multipliers = compact(step.multipliers)
    step.direction.load(entries)
    step.merit.load(entries)
    driver.rows.noise[:] = entries.array("sqp.noise", m)
    driver.termination.noise.terms = entries.value("sqp.terms", schema.NUMBER)
    driver.violations, driver.falls = entries.array("sqp.history", driver.nit, 2).T.tolist()
    for name, point in ("point", driver.current), ("best", driver.best):
        at = _load_values(entries, f"sqp.{name}", m, n)
        if point is not None and point.is_finite():
            require(at is not None and at.J is not None, f"sqp.{name} lacks its Jacobian")
        if at is not None:
            if point is None or not np.array_equal(at.x, driver.space.host(point.x)):
                raise DamageError(f"sqp.{name}.x is not {name}.x")
            point.values = at
    has_jacobian = step.at is not None and step.at.J is not None
    if not entries.is_null("tangent.sizes", "tangent.holds") and has_jacobian:
        sizes = compact(entries.array("tangent.sizes", n))
        holds = entries.array("tangent.holds", n + m) > 0
        step.tangent = Tangent(driver.rows, step.at, step.box, sizes, holds[:n], holds[n:])
    is_checking = driver.probe is not None and driver.probe.name in PROBES
    require(step.tangent is not None or not is_checking, "run.probe lacks its tangent space")
    feasible = _load_values(entries, "sqp.feasible", m, n)
    require(
        feasible is None or not step.box.outside(feasible.x).any(),
        "sqp.feasible.x is outside the bounds",
    )
    driver.feasible = None if feasible is None else objective_at(driver.space, feasible, None)


def _load_values(entries: Entries, key: str, m: int, n: int) -> Values | None:
    if entries.is_null(*_save_values(key, None, False)):
        return None
    at = Values(compact(entries.array(f"{key}.x", n)), compact(entries.array(f"{key}.c", m)))
    at.f, at.g = entries.value(f"{key}.f", schema.NUMBER), compact(entries.array(f"{key}.g", n))
    if not entries.is_null(f"{key}.J", f"{key}.indices", f"{key}.indptr"):
        at.J = compact(_load_matrix(entries, key, m, n))
    return at


def _load_matrix(entries: Entries, key: str, m: int, n: int) -> Matrix:
    if entries.is_null(f"{key}.indices", f"{key}.indptr"):
        return entries.array(f"{key}.J", m, n)
    return entries.sparse(f"{key}.J", key, f"{key}.J", (m, n))
