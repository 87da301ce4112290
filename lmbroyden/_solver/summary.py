"""`Summary`: all that a result needs of a driver, which can be freed once there is one."""

from __future__ import annotations

from lmbroyden._solver.driver import Driver
from lmbroyden._termination.reasons import Reason
from lmbroyden._vectors.space import Box, Point


class Summary:
    def __init__(self, driver: Driver, reason: Reason, point: Point, final: bool) -> None:
        """The run at that point of its own. Unless `final`, it holds until the run goes on."""
        self.reason, self.point, self.has_aux = reason, point, False
        self._read(driver, final)

    def _read(self, driver: Driver, final: bool) -> None:
        space = driver.space
        self.space, self.box = space, driver.box
        self.nit, self.nfev, self.njev, self.log = driver.nit, driver.nfev, driver.njev, driver.log
        self.f, self.gnorm = driver.current.f, driver.step.gnorm
        self.noise = driver.termination.noise.level
        self.together = driver.termination.moving_together()
        """These four are what a message may quote."""
        self.measurement = None if driver.measuring is None else driver.measuring.report()
        self.rules, self.unit = driver.matrix.rules, driver.step.unit
        self.window = driver.matrix.snapshot(final) if space.n == space.size else None
        """Makes the matrix, unless the variables are sharded."""

    def detach(self) -> None:
        """Copy what is still the driver's."""
        space, old, box = self.space, self.point, self.box
        self.point = point = Point(space.copy(old.x), space.copy(old.g))
        point.f, point.aux, self.log = old.f, old.aux, self.log.copy()
        if box is not None:
            self.box = Box(space.unshared(box.lower), space.unshared(box.upper))
