"""The textbook Broyden recursion on n-by-n arrays, sharing no code with the library."""

from types import SimpleNamespace

import numpy as np


def update(B, s, y, phi, tau=1.0):
    """Equation (1) of the paper, with self-scaling."""
    Bs = B @ s
    sBs, sy = s @ Bs, s @ y
    w = y / sy - Bs / sBs
    return tau * (B - np.outer(Bs, Bs) / sBs + phi * sBs * np.outer(w, w)) + np.outer(y, y) / sy


def sr1_update(B, s, y):
    r = y - B @ s
    return B + np.outer(r, r) / (r @ s)


def describe(B, s, y, iteration=0):
    """What a policy is told of the pair (s, y) that is about to update B."""
    sy, sBs, yHy = float(s @ y), float(s @ B @ s), float(y @ np.linalg.solve(B, y))
    excess = sBs * yHy - sy**2
    return SimpleNamespace(
        iteration=iteration,
        n=len(s),
        sy=sy,
        sBs=sBs,
        yHy=yHy,
        phi_sr1=sy / (sy - sBs) if sy != sBs else np.inf,
        phi_critical=-(sy**2) / excess if excess else -np.inf,
    )


def matrix(B0, pairs, rules, first=0):
    """B0 updated by each pair under its rule: "sr1", phi, (phi, tau), or a policy.

    `first` is the iteration of the first pair.
    """
    B = np.array(B0, dtype=float)
    for iteration, ((s, y), rule) in enumerate(zip(pairs, rules, strict=True), first):
        choice = rule(describe(B, s, y, iteration)) if callable(rule) else rule
        B = sr1_update(B, s, y) if choice == "sr1" else update(B, s, y, *np.atleast_1d(choice))
    return B


def diagonal_estimate(pairs):
    """The learned diagonal, as docs/mathematics.md states it."""
    s, y = pairs[0]
    n, Y, S, total = len(s), 0, 0, 0
    b, inertia = np.full(n, np.sqrt(y @ y / (s @ s))), 1.0
    for s, y in pairs:
        Y = 0.85 * Y + y * y / (s @ y) + inertia * b / n
        S = 0.85 * S + s * s / (s @ y) + inertia / b / n
        total = 0.85 * total + 1 + inertia
        logs = np.log(Y / S) / 2
        a = logs - logs.mean()
        noise = 2 * (1 - min(total / np.sqrt(Y * S).sum(), 1) ** 2) + 1e-6
        v = a.var() + 0.05 * a * a
        b, inertia = np.exp(logs.mean() + a * v**2 / (v**2 + noise**2)), 1e-3
    return b


def positive_definite(rng, n, low=0.5, high=5.0):
    """A random matrix with eigenvalues from `low` to `high`."""
    Q = np.linalg.qr(rng.standard_normal((n, n)))[0]
    A = Q * np.geomspace(low, high, n) @ Q.T
    return (A + A.T) / 2


def random_pairs(rng, n, count):
    """Pairs with y's > 0, each from a Hessian of its own."""
    steps = rng.standard_normal((count, n))
    return [(s, positive_definite(rng, n) @ s) for s in steps]


def error(actual, expected):
    """The relative error in the Frobenius norm."""
    assert np.shape(actual) == np.shape(expected)
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)
