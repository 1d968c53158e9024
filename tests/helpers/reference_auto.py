"""`bandwidth="auto"` row by row, from docs/method.md, for one segment that needs no warp.

Every fit is a least-squares problem on the rows, a cell is left out by refitting without it, and
the standard error comes from each row's share of the final estimate.
"""

import numpy as np


def _shares(t, at, h, degree, precision):
    """Each row's share of the local polynomial at one place."""
    v = (t - at) / h
    root = np.maximum(1 - v**2, 0) * np.sqrt(precision)
    return np.linalg.pinv(np.vander(v, degree + 1, increasing=True) * root[:, None])[0] * root


def _tent(places, at, reach):
    return np.maximum(1 - np.abs(places - at[:, None]) / np.round(np.reshape(reach, (-1, 1))), 0)


def _smooth(t, y, cells, variance, at):
    """Steps 3 and 4, and the standard error. `t` and `at` are in cells."""
    precision = 1 / variance
    cell, which, rows = np.unique(np.minimum(t // 1, cells - 1), False, True, True)
    weight = np.bincount(which, precision)
    places, means = (np.bincount(which, precision * values) / weight for values in (t, y))
    widths = [h for h in sorted(m << k for k in range(14) for m in (2, 3)) if 4 <= h <= cells]
    ladder = [(h, 2) for h in widths] + [(1.5 * cells, 1)]

    def support(place, h):
        kernel = np.maximum(1 - ((places - place) / h) ** 2, 0) ** 2
        effective = 1 / max(np.sum(_shares(t, place, h, 2, precision) ** 2), 1e-9)
        return np.clip(min(kernel @ np.minimum(rows, 3) / 3, effective) / 3 - 0.5, 0, 1)

    def faded(place, precision):
        """By candidate, each row's share, where a wider fit takes over as support runs out."""
        found = [_shares(t, place, *ladder[-1], precision)]
        for h, degree in ladder[-2::-1]:
            s = support(place, h)
            own = _shares(t, place, h, degree, precision) if s else 0
            found.insert(0, s * own + (1 - s) * found[0])
        return np.array(found)

    in_cells = np.array([faded(place, precision) for place in places])
    leverage = np.array([in_cells[c][:, which == c].sum(axis=1) for c in range(len(cell))]).T
    left_out = [faded(place, precision * (which != c)) @ y for c, place in enumerate(places)]
    losses = weight * (means - np.transpose(left_out)) ** 2

    usual = losses.sum(axis=1).min() / len(cell)
    best = (losses + usual * leverage).sum(axis=1).argmin()
    reach = max(2 * ladder[best][0], cells / 32)
    near = _tent(cell, cell, reach)
    noise = (near @ losses[best] + 4 * usual) / (near.sum(axis=1) + 4)
    logs = np.log([h for h, _ in ladder])

    def weights(at):
        def pooled(reach):
            penalty = (losses / noise + leverage) @ _tent(cell, at, reach).T / 3
            votes = np.exp(penalty.min(axis=0) - penalty) * 2 ** (np.arange(len(logs)) / 2)[:, None]
            return votes / votes.sum(axis=0)

        return pooled(np.minimum(reach, 4 * np.exp(logs @ pooled(reach))))

    def supported(place, votes):
        kept = np.array([*(support(place, h) for h in widths), 1])
        for k in range(len(widths)):
            votes = votes + np.eye(len(votes))[k + 1] * (1 - kept[k]) * votes[k]
        return votes * kept

    votes = weights(places)
    hat = np.einsum("kc,ckr->cr", votes, in_cells)
    squares = (y - np.interp(t, places, hat @ y)) ** 2 * precision
    free = 1 - hat[which, np.arange(len(y))]
    near = _tent(cell[which], t, np.exp(list(map(supported, t, votes.T[which])) @ logs))
    noise_by_row = variance * (near @ squares + 4 * squares.sum() / free.sum()) / (near @ free + 4)

    found = []
    for place, own in zip(at, weights(at).T, strict=True):
        shares = faded(place, precision)
        each, estimate = shares @ y, own @ shares @ y
        narrower = own[0] * each[0] + own[1:] @ each[:-1]
        sampling = (own @ shares) ** 2 @ noise_by_row
        wider = estimate + supported(place, own)[:-2] @ np.diff(each)[:-1]
        bias = max(4 / 3 * (narrower - estimate) ** 2, (wider - estimate) ** 2 / 9)
        allowance = own @ (each - estimate) ** 2 + bias
        found.append([estimate, np.sqrt(sampling + allowance)])
    return np.transpose(found)


def estimate(x, y, at):
    """The estimates and their standard errors."""
    cells = 2 ** round(np.log2(16 * np.sqrt(len(x))))
    t, at = ((values - x.min()) / np.ptp(x) * cells for values in (x, at))
    variance = np.ones(len(x))
    if y.min() >= 0:  # step 5
        mean, se = _smooth(t, y, cells, variance, t)
        size = np.maximum(mean, 0) + se

        def deviance(power):
            return np.log(np.mean((y - mean) ** 2 / size**power)) + power * np.log(size).mean()

        variance = size ** min(np.arange(9) / 4, key=deviance)
    return _smooth(t, y, cells, variance, at)
