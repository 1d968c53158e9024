"""The links of an additive model:  g(E y) = η.

Each is canonical, so that dμ/dη is also the variance of y, up to a factor.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpasql._core.arrays import Floats
from gpasql._predict.stencil import Algebra, Value

#: Beyond this η, exp would overflow.
_MOST_ETA = 700.0
_TINY = 1e-300


class Link(NamedTuple):
    """All that the fit and every predictor know of a link."""

    name: str
    #: g, for NumPy.
    apply: Callable[[Floats], Floats]
    #: μ from η, and dμ/dη from μ, in the algebra of any engine.
    inverse: Callable[[Algebra, Value], Value]
    slope: Callable[[Value], Value]
    #: The least and the greatest y that suit it, and how to name y on its scale.
    domain: tuple[float, float]
    label: str
    #: Each row's deviance, from y and μ, for NumPy.
    deviance: Callable[[Floats, Floats], Floats]
    #: What the exponential of an effect is called.
    ratio: str = ""
    #: The name of a score that suits it better than squared error, and each row's.
    loss: tuple[str, Callable[[Floats, Floats], Floats]] | None = None

    def mean(self, ops: Algebra, eta: Value) -> Value:
        """μ, from an η that may be missing or huge."""
        if self is IDENTITY:
            return eta
        eta = ops.name("eta", eta)
        return self.inverse(ops, ops.when(ops.is_finite(eta), ops.clip(eta, -_MOST_ETA, _MOST_ETA)))


def _divergence(y: Floats, mu: Floats) -> Floats:
    """y log(y / μ), which is 0 where y is."""
    return np.asarray(y * (np.log(np.maximum(y, _TINY)) - np.log(np.maximum(mu, _TINY))))


def _poisson_deviance(y: Floats, mu: Floats) -> Floats:
    return 2 * (_divergence(y, mu) - (y - mu))


def _log_loss(y: Floats, mu: Floats) -> Floats:
    return y * _divergence(np.ones(1), mu) + (1 - y) * _divergence(np.ones(1), 1 - mu)


IDENTITY = Link(
    "identity",
    apply=np.positive,
    inverse=lambda _, eta: eta,
    slope=lambda mu: mu * 0.0 + 1.0,
    domain=(-np.inf, np.inf),
    label="{}",
    deviance=lambda y, mu: (y - mu) ** 2,
)
LOGIT = Link(
    "logit",
    apply=lambda mu: np.log(mu / (1 - mu)),
    inverse=lambda ops, eta: ops.reciprocal(ops.exp(0.0 - eta) + 1.0),
    slope=lambda mu: mu * (1.0 - mu),
    domain=(0, 1),
    label="log-odds of {}",
    deviance=lambda y, mu: 2 * (_divergence(y, mu) + _divergence(1 - y, 1 - mu)),
    ratio="odds ratio",
    loss=("log_loss", _log_loss),
)
LOG = Link(
    "log",
    apply=np.log,
    inverse=lambda ops, eta: ops.exp(eta),
    slope=lambda mu: mu,
    domain=(0, np.inf),
    label="log of mean {}",
    deviance=_poisson_deviance,
    ratio="rate ratio",
    loss=("poisson_deviance", _poisson_deviance),
)
LINKS = {link.name: link for link in (IDENTITY, LOGIT, LOG)}
