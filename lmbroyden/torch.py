"""`LMBroyden`, a replacement for `torch.optim.LBFGS`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from scipy.optimize import OptimizeResult

from lmbroyden import _checks
from lmbroyden._doors import arrays as _arrays
from lmbroyden._doors import parameters as _parameters
from lmbroyden._doors import reporter as _reporter
from lmbroyden._doors import step_limits as _step_limits
from lmbroyden._matrix import tensors as _tensors
from lmbroyden._solver import box as _box
from lmbroyden._solver import loop as _loop
from lmbroyden._solver import options as _options
from lmbroyden._solver import ranks as _ranks
from lmbroyden._solver import reasons as _reasons
from lmbroyden._solver import result as _result
from lmbroyden._solver import state as _state
from lmbroyden._solver.reasons import Reason

__all__ = ["LMBroyden"]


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

    The limits and tolerances in `param_groups[0]` may be changed between steps. Changing
    `history_size`, or the parameters' dtype, device or `requires_grad`, begins a new run.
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
        settings = {
            "max_iter": max_iter,
            "max_eval": max_eval,
            "tolerance_grad": tolerance_grad,
            "tolerance_change": tolerance_change,
            "history_size": history_size,
            "max_time": None,
        }
        for ours, theirs in _step_limits.TORCH_NAMES.items():
            if (value := options.pop(ours, None)) is not None:
                settings[theirs] = value
        if isinstance(options.get("bounds"), Iterator):  # each new run reads them again
            options["bounds"] = list(options["bounds"])
        super().__init__(params, {"lr": lr, "line_search_fn": line_search_fn, **settings})
        self._options, self._process_group = options, process_group
        self._reason = Reason.UNFINISHED
        self._begin(_step_limits.StepLimits(self.param_groups[0]).history_size)
        self._reporter = _reporter.Reporter(self._solver.space, callback, progress)

    @property
    def reason(self) -> Reason:
        """Why the last `step` ended."""
        return self._reason

    @property
    def message(self) -> str:
        """The reason in words, with what to try next."""
        return _step_limits.reword(_result.message(self._solver, self._reason))

    def result(self) -> OptimizeResult:
        """The run so far, as `lmbroyden.minimize` reports it, over the flattened parameters."""
        solver = self._solver
        point = solver.x.clone(), solver.f, solver.g.clone()
        result = _result.build(solver, self._reason, point, _as_is, final=False)
        result.message = self.message
        return result

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise ValueError("LMBroyden takes one parameter group: curvature couples them all")
        super().add_param_group(param_group)

    def step(self, closure: Callable[[], Any]) -> Any:  # type: ignore[override]
        """Iterate up to the limits, and return the loss at the start.

        The parameters are left at the last accepted point, whatever happens. If the closure gives
        what it gave there before, the run goes on as if it had never paused. If not, the objective
        has changed: the stored pairs stay, and the next one starts from the new gradient. A
        run that failed is tried again in the same way.
        """
        if not callable(closure):
            raise TypeError("step needs a closure that computes the loss and its gradient")
        group, closure = self.param_groups[0], torch.enable_grad()(closure)
        limits = _step_limits.StepLimits(group)
        changed = self._flat.changed() or limits.history_size != self._solver.options.memory
        if _ranks.anywhere(self._solver.space, changed):
            self._begin(limits.history_size)
        solver, self._reason = self._solver, Reason.UNFINISHED
        limits.start(solver)
        loss = self._resume(closure, limits.gtol)
        try:
            self._reason = self._run(closure, limits)
        finally:
            self._flat.write(solver.x)
            self.state[group["params"][0]].update(n_iter=solver.nit, func_evals=solver.nfev)
        self._reporter.ended(solver, self._reason)
        return loss

    def _begin(self, history_size: int) -> None:
        """A new run over the parameters that are trainable now."""
        flat = _parameters.Parameters(self.param_groups[0]["params"])
        space = _tensors.tensor_space(flat.size, flat.like, self._process_group)
        box = _box.read(space, self._options.get("bounds"), (flat.size,))
        with _ranks.checking(space, "options"):
            # `step` applies the limits, so the solver itself has none.
            given = self._options | {"memory": history_size, "maxiter": math.inf}
            others = (*self.defaults, "callback", "progress", "process_group")
            options = _options.resolve(space.n, given, others)
            solver = _loop.Solver(space, flat.read(space.zeros()), box, options)
        _ranks.require_same_options(space, options)
        self._flat, self._solver = flat, solver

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
        if _ranks.anywhere(space, not same or gtol != solver.options.gtol or _failed(solver)):
            # The old f must not outlive its objective, even if the new one is not finite.
            solver.x[:], solver.f, solver.options.gtol = x, math.nan, gtol
            solver.audit.note(x)
            solver.restart()
            solver.tell(f)
        else:
            solver.nfev += 1
            solver.njev += 1
        return loss

    def _run(self, closure: Callable[[], Any], limits: _step_limits.StepLimits) -> Reason:
        """Evaluate for the solver until it, a limit or the callback ends the step."""
        solver, flat = self._solver, self._flat
        limits.mark(solver)
        while not (reason := solver.reason or limits.reached(solver)):
            nit = solver.nit
            flat.write(solver.trial)
            f = _arrays.value(closure(), "closure")
            flat.read_gradient(solver.trial_g)
            solver.tell(f)
            if solver.nit == nit:
                continue
            if self._reporter.calls_back:  # it may look at the model
                flat.write(solver.x)
            if self._reporter.iterated(solver, _as_is):
                return Reason.CALLBACK
            if not solver.reason and limits.barely_moved(solver):
                return Reason.FTOL
        return reason

    def state_dict(self) -> dict[str, Any]:
        """A copy of the whole run, in types that `torch.load(weights_only=True)` reads."""
        run = {
            key: torch.asarray(value, copy=True) if hasattr(value, "shape") else value
            for key, value in _state.collect(self._solver).items()
        }
        run |= {"version": _state.VERSION, "sizes": self._flat.sizes, "reason": self._reason.value}
        stored = super().state_dict()
        return stored | {
            "state": {index: dict(counts) for index, counts in stored["state"].items()},
            "param_groups": [
                {name: _state.plain(value) for name, value in group.items()}
                for group in stored["param_groups"]
            ],
            # Under "state", PyTorch would cast the float64 algebra to the parameters' dtype.
            "lmbroyden": run,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue the stored run, with its options.

        Code is not stored: a callable policy or an operator B0 is this optimizer's own.
        """
        flat = _parameters.Parameters(self.param_groups[0]["params"])
        space = _tensors.tensor_space(flat.size, flat.like, self._process_group)
        policy, operator = self._options.get("phi_policy"), self._options.get("initial")
        run = state_dict.get("lmbroyden", {})
        with _ranks.checking(space, "state dict"):
            _state.check_version(run.get("version"), "The state dict")
            try:
                if run["sizes"] != flat.sizes:
                    raise ValueError("The state dict is of other parameters, or others were frozen")
                solver, reason = _state.restore(run, space, policy, operator), Reason(run["reason"])
            except KeyError as error:
                raise ValueError(f"The state dict is damaged: it lacks {error}") from None
        super().load_state_dict(state_dict)
        self._flat, self._solver, self._reason = flat, solver, reason

    def __getstate__(self) -> dict[str, Any]:
        ours = ("_options", "_process_group", "_reporter", "_reason", "_flat", "_solver")
        return super().__getstate__() | {name: getattr(self, name) for name in ours}


def _failed(solver: _loop.Solver) -> bool:
    """Whether the run ended short of a minimum. The cause may have passed, as a bad batch does."""
    if solver.reason is None or solver.reason == Reason.GTOL_UNREACHABLE:
        return False
    return _reasons.OUTCOMES[solver.reason][0] == _reasons.ABNORMAL


def _as_is(v: torch.Tensor) -> torch.Tensor:
    return v
