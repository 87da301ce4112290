"""Linear models on the data that ships with scikit-learn, with the features left unscaled.

Each objective is the mean loss plus |w|^2 / (2 samples), which is scikit-learn's default
penalty for logistic regression. Intercepts come last, are not penalised, and all starts are zero.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit
from sklearn import datasets

from problems.problem import Array, Problem

HUBER_WIDTH = 30.0  # About half the residuals of the diabetes fit are larger.

# From predictions z and targets y, both samples by outputs: the summed loss, and its slope in z.
Loss = Callable[[Array, Array], tuple[float, Array]]


def _logistic(z: Array, y: Array) -> tuple[float, Array]:
    return float(np.sum(np.logaddexp(0, z) - y * z)), expit(z) - y


def _squared_hinge(z: Array, y: Array) -> tuple[float, Array]:
    sign = 2 * y - 1
    shortfall = np.maximum(0, 1 - sign * z)
    return float(np.sum(shortfall**2)), -2 * sign * shortfall


def _multinomial(z: Array, y: Array) -> tuple[float, Array]:
    z = z - z.max(axis=1, keepdims=True)
    weights = np.exp(z)
    total = weights.sum(axis=1, keepdims=True)
    return float(np.sum(np.log(total)) - np.sum(y * z)), weights / total - y


def _poisson(z: Array, y: Array) -> tuple[float, Array]:
    mean = np.exp(z)
    return float(np.sum(mean - y + y * (np.log(y) - z))), mean - y


def _squares(z: Array, y: Array) -> tuple[float, Array]:
    return float(np.sum((z - y) ** 2)) / 2, z - y


def _huber(z: Array, y: Array) -> tuple[float, Array]:
    slope = np.clip(z - y, -HUBER_WIDTH, HUBER_WIDTH)
    return float(np.sum(slope * (z - y - slope / 2))), slope


_diabetes = partial(datasets.load_diabetes, scaled=False)

_MODELS: dict[str, tuple[Loss, Callable[..., Any]]] = {
    "logistic-cancer": (_logistic, datasets.load_breast_cancer),
    "hinge-cancer": (_squared_hinge, datasets.load_breast_cancer),
    "multinomial-iris": (_multinomial, datasets.load_iris),
    "multinomial-wine": (_multinomial, datasets.load_wine),
    "multinomial-digits": (_multinomial, datasets.load_digits),
    "poisson-diabetes": (_poisson, _diabetes),
    "squares-diabetes": (_squares, _diabetes),
    "huber-diabetes": (_huber, _diabetes),
    "squares-linnerud": (_squares, datasets.load_linnerud),
}


def names() -> list[str]:
    return list(_MODELS)


def load(name: str) -> Problem:
    loss, data = _MODELS[name]
    features, labels = data(return_X_y=True)
    samples = len(features)
    design = np.column_stack([features, np.ones(samples)])
    if loss is _multinomial:
        targets = np.eye(labels.max() + 1)[labels]
    else:
        targets = labels.reshape(samples, -1).astype(float)
    shape = design.shape[1], targets.shape[1]

    def fun(x: Array) -> tuple[float, Array]:
        w = x.reshape(shape)
        total, slope = loss(design @ w, targets)
        g = design.T @ slope
        g[:-1] += w[:-1]
        return (total + float(np.sum(w[:-1] ** 2)) / 2) / samples, g.ravel() / samples

    return Problem(name, fun, np.zeros(shape).ravel())
