"""`bandwidth="auto"` row by row, from docs/method.md, for evenly spread x with no ties.

Every fit is a least-squares problem on the rows, and a cell is left out by refitting without it.
"""

import numpy as np


def _fit(x, y, at, h, degree):
    """The estimate, each row's share of it, and whether the degree held."""
    v = (x - at) / h
    root = np.maximum(1 - v**2, 0)
    near = root > 0
    design = np.vander(v[near], degree + 1, increasing=True) * root[near, None]
    shares = np.zeros(len(x))
    shares[near] = np.linalg.pinv(design)[0] * root[near]
    return shares @ y, shares, near.sum() > degree and shares @ shares < 2


def _ramp(worth):
    share = np.clip(worth - 0.5, 0, 1)
    return share**2 * (3 - 2 * share)


def _tent(cells, at, reach):
    return np.maximum(1 - np.abs(cells - at[:, None]) / np.round(np.reshape(reach, (-1, 1))), 0)


def estimate(x, y, at, width):
    """At places that are whole numbers of cells."""
    origin = np.floor(x.min() / width) * width
    t, at = (x - origin) / width, np.round((at - origin) / width)
    cells, which, rows = np.unique(np.floor(t), return_inverse=True, return_counts=True)
    places, means = np.bincount(which, t) / rows, np.bincount(which, y) / rows
    within = np.bincount(which, (y - means[which]) ** 2)
    nodes = cells[-1] + 2
    widths = [h for h in sorted(m << k for k in range(14) for m in (2, 3)) if 4 <= h <= 1.5 * nodes]
    ladder = [(h, 2) for h in widths] + [(widths[-1], 1)]

    def trust(place, h, shares, holds):
        values = _tent(cells, np.array([place]), h).sum()
        k, worth = np.maximum(1 - ((t - place) / h) ** 2, 0) ** 2, 1 / max(shares @ shares, 1e-9)
        held = k.sum() ** 2 / max(k @ k, 1e-300)
        return holds * _ramp(max(worth / 6, min(worth / 3, held / 10))) * _ramp(values / 2.5)

    def faded(values, trusts):
        result = [values[-1]]
        for own, kept in zip(values[-2::-1], trusts[-2::-1], strict=True):
            result.insert(0, kept * own + (1 - kept) * result[0])
        return np.array(result)

    misses, freedom, trusts = np.zeros((3, len(ladder), len(cells)))
    estimates, kept = np.zeros((2, len(ladder), len(at)))
    for k, (h, degree) in enumerate(ladder):
        for c, place in enumerate(places):
            _, shares, holds = _fit(t, y, place, h, degree)
            trusts[k, c], freedom[k, c] = trust(place, h, shares, holds), shares[which == c].sum()
            if trusts[k, c] or degree == 1:
                misses[k, c] = means[c] - _fit(t[which != c], y[which != c], place, h, degree)[0]
        for j, place in enumerate(at):
            estimates[k, j], shares, holds = _fit(t, y, place, h, degree)
            kept[k, j] = trust(place, h, shares, holds)
    losses, freedom = rows * faded(misses, trusts) ** 2, faded(freedom, trusts)

    def noise(weights, k):
        by_row = weights @ (losses[k] + within) / (weights @ rows)
        return np.maximum(by_row, weights @ losses[k] / weights.sum(axis=-1))

    usual = noise(np.ones(len(cells)), losses.sum(axis=1).argmin())
    best = (losses + 0.75 * usual * freedom).sum(axis=1).argmin()
    reach = first = max(2 * ladder[best][0], nodes / 32)
    for _ in range(2):
        tent = _tent(cells, at, reach)
        variance = (tent.sum(axis=1) * noise(tent, best) + 4 * usual) / (tent.sum(axis=1) + 4)
        score = (losses @ tent.T / variance + 0.75 * freedom @ tent.T) / 3
        votes = np.exp(score.min(axis=0) - score) * 2 ** (np.arange(len(ladder))[:, None] / 2)
        votes /= votes.sum(axis=0)
        local = np.exp(np.log([h for h, _ in ladder]) @ votes)
        reach = np.minimum(first, np.maximum(4 * local, nodes / 128))
    return (votes * faded(estimates, kept)).sum(axis=0)
