"""`LMBroyden`, a replacement for `torch.optim.LBFGS`."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.optimize import OptimizeResult

from lmbroyden import _checks
from lmbroyden._doors import arrays as _arrays
from lmbroyden._doors import parameters as _parameters
from lmbroyden._doors import reporter as _reporter
from lmbroyden._matrix import tensors as _tensors
from lmbroyden._solver import box as _box
from lmbroyden._solver import loop as _loop
from lmbroyden._solver import options as _options
from lmbroyden._solver import result as _result
from lmbroyden._solver import state as _state
from lmbroyden._solver.reasons import Reason

__all__ = ["LMBroyden"]

_ALIASES = {
    "maxiter": "max_iter",
    "maxfun": "max_eval",
    "gtol": "tolerance_grad",
    "memory": "history_size",
}


class LMBroyden(torch.optim.Optimizer):
    """Limited-memory Broyden-class optimizer, with the arguments of `torch.optim.LBFGS`.

    >>> import torch, lmbroyden.torch
    >>> x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    >>> optimizer = lmbroyden.torch.LMBroyden([x], phi_policy="ssbroyden", history_size=50)
    >>> def closure():
    ...     optimizer.zero_grad()
    ...     loss = ((x - 2) ** 2).sum()
    ...     loss.backward()
    ...     return loss
    >>> first_loss = optimizer.step(closure)
    >>> print(optimizer.reason, x.detach().round(decimals=6).tolist())
    converged [2.0, 2.0, 2.0]

    Args:
        params: One group of parameters, on one device and of one dtype.
        lr: Has no effect: the line is always searched.
        max_iter: The most iterations in one `step`.
        max_eval: The most calls of the closure in one `step`. None: `max_iter * 5 // 4`, or as
            many as the step's first iteration needs.
        tolerance_grad: Stop when max|gradient| is at most this. None: the unit-free test.
        tolerance_change: End the `step` when an iteration changes the loss, or every parameter, by
            less than this. None: never.
        history_size: How many pairs to keep.
        line_search_fn: None or "strong_wolfe", which mean the same.
        process_group: The ranks over which the parameters are sharded. The closure must return
            the whole loss on every rank.
        **options: Those of `lmbroyden.minimize`. Limits apply to each `step`. `bounds` runs over
            the trainable parameters, flattened in order; one (low, high) pair serves for all.
    """

    def __init__(
        self,
        params: Any,
        lr: float | torch.Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        history_size: int = 100,
        line_search_fn: str | None = None,
        *,
        process_group: Any = None,
        callback: Callable[..., Any] | None = None,
        progress: bool = False,
        **options: Any,
    ) -> None:
        _checks.positive("lr", lr, or_zero=True)
        if line_search_fn not in (None, "strong_wolfe"):
            raise ValueError(
                f'line_search_fn must be None or "strong_wolfe", not {line_search_fn!r}'
            )
        defaults = {
            "lr": lr,
            "max_iter": max_iter,
            "max_eval": max_eval,
            "tolerance_grad": tolerance_grad,
            "tolerance_change": tolerance_change,
            "history_size": history_size,
            "line_search_fn": line_search_fn,
            "max_time": options.pop("max_time", None),
        }
        for ours, theirs in _ALIASES.items():
            if (value := options.pop(ours, None)) is not None:
                defaults[theirs] = value
        super().__init__(params, defaults)
        self._options, self._group = options, process_group
        self._reporter = _reporter.Reporter(callback, progress)
        self._reason = Reason.UNFINISHED
        self._limits()
        self._begin()

    @property
    def reason(self) -> Reason:
        """Why the last `step` ended."""
        return self._reason

    @property
    def message(self) -> str:
        """The reason in words, with what to try next."""
        return _result.message(self._solver, self._reason)

    def result(self) -> OptimizeResult:
        """The run so far, as `lmbroyden.minimize` reports it, over the flattened parameters."""
        return _result.build(self._solver, self._reason, lambda v: v, final=False)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise ValueError("LMBroyden takes one parameter group: curvature couples them all")
        super().add_param_group(param_group)

    def _begin(self) -> None:
        """A new run over the parameters that are trainable now."""
        group = self.param_groups[0]
        flat = _parameters.Parameters(group["params"])
        space = _tensors.tensor_space(flat.size, flat.like, self._group)
        memory = _checks.integer("history_size", group["history_size"], 1)
        settled = _options.resolve(
            space.n, self._options | {"memory": memory}, tuple(self.defaults)
        )
        settled.maxiter = math.inf
        box = _box.read(space, self._options.get("bounds"), (flat.size,))
        self._flat, self._solver = flat, _loop.Solver(space, space.zeros(), box, settled)

    def _limits(self) -> tuple[float, ...]:
        """The group's limits and tolerances, which the user may change between steps."""
        group = self.param_groups[0]
        iterations = _checks.integer("max_iter", group["max_iter"], 0)
        calls = group["max_eval"]
        limits = [
            iterations,
            iterations * 5 // 4 if calls is None else _checks.integer("max_eval", calls, 1),
        ]
        for name, unset in (
            ("max_time", math.inf),
            ("tolerance_grad", -1),
            ("tolerance_change", 0),
        ):
            given = group[name]  # as in PyTorch, a negative tolerance is one that is never met
            limits.append(unset if given is None else max(_checks.number(name, given), 0))  # type: ignore[arg-type]
        return tuple(limits)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any]) -> Any:  # type: ignore[override]
        """Iterate up to the limits, and return the loss at the start.

        The parameters are left at the last accepted point, whatever happens. If the closure gives
        what it gave there before, the run goes on as if it had never paused. If not, the objective
        has changed: the stored pairs stay, and the next one starts from the new gradient.
        """
        if not callable(closure):
            raise TypeError("step needs a closure that computes the loss and its gradient")
        started, group = time.perf_counter(), self.param_groups[0]
        like, space = self._flat.like, self._solver.space
        if [p.requires_grad for p in group["params"]] != self._flat.trainable or (
            like.dtype != space.dtype or like.device != space.device  # type: ignore[attr-defined]
        ):
            self._begin()
        solver, closure = self._solver, torch.enable_grad()(closure)
        iterations, calls, seconds, gtol, change = self._limits()
        nit, nfev = solver.nit, solver.nfev
        loss = self._resume(closure, None if gtol < 0 else gtol)

        def limit() -> Reason | None:
            if solver.nit - nit >= iterations:
                return Reason.MAXITER
            if solver.nfev - nfev >= calls and (group["max_eval"] or solver.nit > nit):
                return Reason.MAXFUN
            late = np.bool_(time.perf_counter() - started >= seconds)
            return Reason.MAX_TIME if seconds < math.inf and solver.space.any(late) else None

        pause, self._reason = None, Reason.UNFINISHED
        try:
            while not (reason := solver.reason or pause or limit()):
                pause = self._evaluate(closure, change)
        finally:
            self._flat.write(solver.x)
            self.state[group["params"][0]].update(n_iter=solver.nit, func_evals=solver.nfev)
        self._reason = reason
        self._reporter.ended(solver, reason)
        return loss

    def _resume(self, closure: Callable[[], Any], gtol: float | None) -> Any:
        """Evaluate at the parameters as they are, and restart there if anything has changed."""
        solver, space = self._solver, self._solver.space
        x = self._flat.read(space.zeros())
        if not space.largest(x) < math.inf:
            raise ValueError("The parameters have NaN or inf in them; every one must be finite")
        if solver.box is not None:
            solver.box.clip(x)
            self._flat.write(x)
        loss = closure()
        f, g = _arrays.value(loss, "closure"), self._flat.read_gradient(solver.trial_g)
        same = f == solver.f and torch.equal(x, solver.x) and torch.equal(g, solver.g)
        if space.any(np.bool_(not same or gtol != solver.options.gtol)):
            solver.options.gtol = gtol
            solver.x[:] = x
            solver.audit.note(x)
            solver.restart()
            solver.tell(f)
        else:
            solver.nfev += 1
            solver.njev += 1
        return loss

    def _evaluate(self, closure: Callable[[], Any], change: float) -> Reason | None:
        """One evaluation. Returns a reason to end the step that the solver knows nothing of."""
        solver = self._solver
        nit, f, x = solver.nit, solver.f, solver.x.clone() if change else None
        self._flat.write(solver.trial)
        loss = _arrays.value(closure(), "closure")
        self._flat.read_gradient(solver.trial_g)
        solver.tell(loss)
        if solver.nit == nit:
            return None
        if self._reporter.iterated(solver, lambda v: v):
            return Reason.CALLBACK
        if change and (abs(f - solver.f) < change or solver.space.largest(solver.x - x) <= change):
            return Reason.FTOL
        return None

    def state_dict(self) -> dict[str, Any]:
        """A copy of the whole run, in types that `torch.load(weights_only=True)` reads."""
        run = _state.collect(self._solver)
        for key, value in run.items():
            if isinstance(value, np.ndarray | torch.Tensor):
                run[key] = torch.asarray(value, copy=True)
        run |= {"version": _state.VERSION, "trainable": self._flat.trainable}
        run["reason"] = self._reason.value
        stored = super().state_dict()
        # Under "state", PyTorch would cast the float64 algebra to the parameters' dtype.
        return stored | {
            "state": {k: dict(v) for k, v in stored["state"].items()},
            "lmbroyden": run,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue the stored run. A callable policy or an operator B0 is this optimizer's own."""
        run = state_dict.get("lmbroyden", {})
        _state.check_version(run.get("version"), "The state dict")
        flat = _parameters.Parameters(self.param_groups[0]["params"])
        if run["trainable"] != flat.trainable or len(run["solver.x"]) != flat.size:
            raise ValueError("The state dict is of other parameters, or other ones were frozen")
        space = _tensors.tensor_space(flat.size, flat.like, self._group)
        policy, operator = self._options.get("phi_policy"), self._options.get("initial")
        solver = _state.restore(run, space, policy, operator)
        super().load_state_dict(state_dict)
        self._flat, self._solver, self._reason = flat, solver, Reason(run["reason"])

    def __getstate__(self) -> dict[str, Any]:
        ours = ("_options", "_group", "_reporter", "_reason", "_flat", "_solver")
        return super().__getstate__() | {name: getattr(self, name) for name in ours}
