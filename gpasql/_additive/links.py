"""The links of an additive model:  g(E y) = η.

Each is canonical, so that dμ/dη is also the variance of y, up to a factor.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpasql._core.arrays import Floats

#: Beyond this η, exp would overflow.
MOST_ETA = 700.0


class Link(NamedTuple):
    name: str
    apply: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]
    #: dμ/dη, from μ.
    slope: Callable[[Floats], Floats]
    #: The inverse in SQL, with {} for η.
    sql: str
    #: The least and the greatest y that suit it, and how to name y on its scale.
    domain: tuple[float, float]
    label: str


def _exp(eta: Floats) -> Floats:
    return np.exp(np.minimum(eta, MOST_ETA))


IDENTITY = Link("identity", np.positive, np.positive, np.ones_like, "{}", (-np.inf, np.inf), "{}")
LOGIT = Link(
    "logit",
    lambda mu: np.log(mu / (1 - mu)),
    lambda eta: 1 / (1 + _exp(-eta)),
    lambda mu: mu * (1 - mu),
    "1 / (1 + exp(-({})))",
    (0, 1),
    "log-odds of {}",
)
LOG = Link("log", np.log, _exp, np.positive, "exp({})", (0, np.inf), "log of mean {}")
LINKS = {link.name: link for link in (IDENTITY, LOGIT, LOG)}
