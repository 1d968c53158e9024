"""An estimate's own weights, its equivalent kernel, on rows that have been gathered into bins.

    lⱼ(x) = Σₖ Wₖ(x) Kₖ(vⱼ) Σₚ (Sₖ⁻¹)ᵣₚ vⱼᵖ / Vⱼ,    so that the estimate is Σⱼ lⱼ Σ w y

Wₖ is the share of the k-th bandwidth and Vⱼ the relative variance of bin j. At one bandwidth both
are 1. Window sums serve one response; these weights serve any number, such as folds or controls.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from gpasql._core import runs
from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._core.curve import Curve
from gpasql._core.kernels import Kernel
from gpasql._core.options import Options
from gpasql._core.warp import Warp
from gpasql._smooth.local_polynomial import Sums, invert, is_defined
from gpasql._sums.bin_table import Bins

# Nodes whose weights are worked out together. Their windows overlap, so little is wasted.
_RUN, _LONGEST_RUN = 16, 256
#: So many weights, with their powers, fit the processor's cache.
CACHED_WEIGHTS = 2**14
#: Weights change slowly, so this many nodes to a bandwidth will do. The few serve for a smooth that
#: is only a step on the way, or a small part of an error.
MANY_NODES, FEW_NODES = 16, 4
# A bandwidth with a smaller share than this is passed over.
_NEGLIGIBLE = 0.003


class Chunk(NamedTuple):
    """The weights (node, bin) of some nodes on the bins in their reach. NaN where undefined."""

    nodes: slice
    bins: Ints
    weights: Floats


@dataclass(frozen=True)
class EquivalentKernel:
    """How one curve weighs the rows. Each segment of x has its own warp and bandwidths."""

    kernel: Kernel
    degrees: Sequence[int]
    #: By segment and candidate, on the warped scale.
    bandwidths: Floats
    warps: Sequence[Warp] = (Warp(),)
    #: The places that divide the segments.
    borders: Floats = field(default_factory=lambda: np.empty(0))
    #: Some places, with W (candidate, place) there; and some places with V.
    shares: tuple[Floats, Floats] = field(default=(np.zeros(1), np.ones((1, 1))))
    variances: tuple[Floats, Floats] = field(default=(np.zeros(1), np.ones(1)))
    #: The values of x that take no part.
    apart: Floats = field(default_factory=lambda: np.empty(0))
    #: The length of x that a derivative is per.
    unit: float = 1.0
    period: float = 0.0

    @classmethod
    def at_bandwidth(cls, kernel: Kernel, degree: int, h: float) -> Self:
        return cls(kernel, [degree], np.array([[h]]))

    @classmethod
    def of_options(cls, options: Options, degree: int, h: float) -> Self:
        plain = cls.at_bandwidth(options.kernel, degree, h)
        return replace(plain, unit=options.unit, period=options.cycle_length)

    def chunks(self, at: Floats, bins: Bins, derivative: int = 0) -> Iterator[Chunk]:
        """For sorted places, a few at a time."""
        precision = ~np.isin(bins.x, self.apart) / np.interp(bins.x, *self.variances)
        number, degrees = np.arange(len(bins.x)), np.array(self.degrees)
        if self.period:  # a window near one end sees the bins of the next cycle
            x, number = runs.unrolled(bins.x, self.period)
            bins, precision = bins.take(number)._replace(x=x), precision[number]
        shares = np.array([np.interp(at, self.shares[0], row) for row in self.shares[1]])
        node_ends, bin_ends = ([0, *np.searchsorted(x, self.borders), len(x)] for x in (at, bins.x))
        for segment, warp in enumerate(self.warps):
            first, stop = bin_ends[segment : segment + 2]
            t = warp(bins.x[first:stop])
            run = _run(node_ends[segment + 1] - node_ends[segment], len(t))
            for start in range(node_ends[segment], node_ends[segment + 1], run):
                nodes = slice(start, min(start + run, node_ends[segment + 1]))
                used = np.flatnonzero(shares[:, nodes].max(axis=1) > _NEGLIGIBLE)
                centres, bandwidths = warp(at[nodes]), self.bandwidths[segment, used]
                reach = self.kernel.reach * bandwidths.max(initial=0)
                low = np.searchsorted(t, centres[0] - reach)
                high = np.searchsorted(t, centres[-1] + reach, "right")
                near = slice(first + low, first + high)
                offsets = t[low:high] - centres[:, None]
                if not (len(used) and high > low):
                    yield Chunk(nodes, number[near], np.full(offsets.shape, np.nan))
                    continue
                candidates = _Candidates(bandwidths, degrees[used], shares[used, nodes].T)
                weight, chain = (
                    bins.weight[near] * precision[near],
                    self._chain_rule(warp, at[nodes], derivative),
                )
                weights = self._averaged(candidates, offsets, weight, bins.rows[near], chain)
                yield Chunk(nodes, number[near], weights * precision[near])

    def applied(self, at: Floats, bins: Bins, sums: Floats, derivative: int = 0) -> Floats:
        """The estimate at sorted places, for each column of Σ w y by bin."""
        estimates = np.full((len(at), *sums.shape[1:]), np.nan)
        for nodes, near, weights in self.chunks(at, bins, derivative):
            if weights.size:
                estimates[nodes] = weights @ sums[near]
        return estimates

    def _chain_rule(self, warp: Warp, x: Floats, derivative: int) -> dict[int, Floats]:
        """The factor on each derivative along the warped scale that gives the one along x."""
        factor = (self.unit / warp.stretch(x)) ** derivative
        bend = {1: -factor * np.tanh(warp(x))} if derivative == 2 and warp.scale else {}
        return {derivative: factor, **bend}

    def _averaged(
        self,
        candidates: "_Candidates",
        offsets: Floats,
        weight: Floats,
        rows: Floats,
        chain: dict[int, Floats],
    ) -> Floats:
        """The weights (node, bin), averaged over the candidates that have a fit at each node.

        All candidates share the powers of the offsets, in units of the widest bandwidth.
        """
        widest, most = candidates.bandwidths.max(), int(candidates.degrees.max())
        powers = np.empty((2 * most + 1, *offsets.shape))
        powers[0], step = 1, offsets / widest
        for j in range(2 * most):
            np.multiply(powers[j], step, out=powers[j + 1])
        by_node = powers.swapaxes(0, 1)

        # By node, candidate and bin.
        v = offsets[:, None] / candidates.bandwidths[:, None]
        k = self.kernel(v)
        is_inside = np.less_equal(np.abs(v, out=v), self.kernel.reach, out=v)
        k *= is_inside

        # By power, node and candidate.
        to_v = (widest / candidates.bandwidths) ** np.arange(2 * most + 1)[:, None, None]
        in_window, weighted = is_inside @ weight, k * weight
        design = to_v * (by_node @ weighted.mT).swapaxes(0, 1)
        weighted *= k
        weighted *= weight / rows
        variances = to_v * (by_node @ weighted.mT).swapaxes(0, 1)
        polynomials, shares = np.zeros_like(design[: most + 1]), candidates.shares.copy()
        for degree in set(candidates.degrees.tolist()):
            alike = candidates.degrees == degree
            sums = design[..., alike], variances[..., alike], in_window[:, alike]
            row, has_fit = _row_of_inverse(*sums, degree, candidates.bandwidths[alike], chain)
            polynomials[: degree + 1, :, alike] = np.where(has_fit, row, 0)
            shares[:, alike] *= has_fit

        known = shares.sum(axis=1, keepdims=True)
        polynomials *= to_v[: most + 1] * shares / np.where(known > 0, known, np.nan)
        by_power = np.ascontiguousarray(polynomials.swapaxes(0, 1)) @ k
        return np.asarray(np.einsum("njb,jnb->nb", by_power, powers[: most + 1]))


class _Candidates(NamedTuple):
    """Those that matter at some nodes. The shares are by node and candidate."""

    bandwidths: Floats
    degrees: Ints
    shares: Floats


def _row_of_inverse(
    design: Floats,
    variances: Floats,
    in_window: Floats,
    degree: int,
    h: Floats,
    chain: dict[int, Floats],
) -> tuple[Floats, Bools]:
    """What gives the estimate from the sums of K vᵖ w y, and whether a window has an estimate."""
    terms = [(j,) for j in range(degree + 1)]
    by_power: list[Sums] = [
        {(j,): of_power for j, of_power in enumerate(sums)} for sums in (design, variances)
    ]
    inverse, supported = invert(by_power[0], by_power[1], in_window, terms, [math.inf])
    row = np.zeros_like(inverse[0])
    for r, factor in chain.items():
        if r <= degree:
            row += inverse[r] * (factor[:, None] * math.factorial(r) / h**r)
    has_rows = is_defined(design[0], in_window, design[0])
    return row, has_rows & (supported >= min(max(chain), degree))


def _run(nodes: int, bins: int) -> int:
    """As many nodes as fill the cache with the bins among them."""
    filling = math.sqrt(CACHED_WEIGHTS / 2 * nodes / max(bins, 1))
    return int(min(max(filling, _RUN), _LONGEST_RUN))


def sparse_nodes(curve: Curve, per_bandwidth: int = MANY_NODES) -> Floats:
    """Enough grid points to interpolate the rest, with those at the ends of every gap."""
    x, defined = curve.axes()[0], np.isfinite(curve.values["estimate"])
    if not defined.any():
        return x[:0]
    is_inside = np.append(False, defined[:-1]) & np.append(defined[1:], False)
    return np.union1d(thinned(curve, x[defined], per_bandwidth), x[defined & ~is_inside])


def thinned(curve: Curve, x: Floats, per_bandwidth: int = MANY_NODES) -> Floats:
    """A few of some sorted places to each bandwidth, with those beside any long step."""
    run, steps = runs_by_bandwidth(curve, x, per_bandwidth)
    is_kept = np.append(steps, 1) >= 1
    is_kept[runs.starts(run)] = True
    return np.asarray(x[is_kept])


def runs_by_bandwidth(curve: Curve, x: Floats, per_bandwidth: int) -> tuple[Ints, Floats]:
    """Cuts sorted places into so many runs to a bandwidth. Also gives their steps, in runs."""
    h = curve.bandwidths()
    h = curve.near(x, np.where(h > 0, h, np.nan))
    steps = np.fmin((x[1:] - x[:-1]) / h[1:] * per_bandwidth, 1)
    return np.append(0, np.cumsum(steps)).astype(np.int64), steps


def smoothed(
    bins: Bins, sums: Floats, h: float, kernel: Kernel, degree: int, per_bandwidth: int = MANY_NODES
) -> tuple[Floats, Floats]:
    """At the bins' own places, the fit of each column of Σ w y, and each bin's leverage."""
    places = bins.x
    step = min(h, np.ptp(places) or h) / per_bandwidth
    cell = np.floor((places - places[0]) / step)
    at = places[0] + step * np.unique([cell, cell + 1])
    left = np.searchsorted(at, places[0] + step * cell)
    fitted, self_weights = np.empty((len(at), sums.shape[1])), np.zeros((len(places), 2))
    for nodes, near, weights in EquivalentKernel.at_bandwidth(kernel, degree, h).chunks(at, bins):
        fitted[nodes] = weights @ sums[near]
        for side in (0, 1):
            node = left[near] + side
            mine = np.flatnonzero((node >= nodes.start) & (node < nodes.stop))
            self_weights[near[mine], side] = weights[node[mine] - nodes.start, mine]
    u = (places - at[left]) / step
    leverage = bins.weight * ((1 - u) * self_weights[:, 0] + u * self_weights[:, 1])
    return fitted[left] + u[:, None] * (fitted[left + 1] - fitted[left]), leverage
