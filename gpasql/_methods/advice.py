"""Says when other options would serve the data better."""

from collections.abc import Sequence

import numpy as np

from gpasql._core.curve import Curve, Keys, group_labels, take_keys
from gpasql._core.errors import listing, warn
from gpasql._core.options import Options
from gpasql._core.variables import Variable, Variables
from gpasql._smooth.draft import Draft
from gpasql._smooth.lack_of_fit import Verdict
from gpasql._smooth.tent_sums import pool

# A curve is jagged if averaging it over a few bandwidths removes half of its ups and downs.
_BANDWIDTHS, _JAGGED = 4, 2.0
_MOST_CHECKED = 100
# A shift changes a picture if it is this share of its height.
_VISIBLE = 0.05


def advice(curves: Sequence[Curve], options: Options) -> list[str]:
    return [*_on_bandwidth(curves, options), *_on_controls(curves)]


def on_verdicts(
    drafts: Sequence[Draft], variables: Variables, keys: Keys, options: Options
) -> list[str]:
    """Notes on the curves that failed their check. Those that miss much get a warning too."""
    verdicts, x = np.array([draft.verdict for draft in drafts]), variables.x[0]

    def subject(verdict: Verdict) -> str:
        if not keys:
            return "The rows"
        names = group_labels(take_keys(keys, verdicts == verdict))
        kind = "group" if variables.by else "quantile"
        return (
            f"For the {kind}{'s' * (len(names) > 1)} {listing(list(map(repr, names)), 5)}, the rows"
        )

    if options.selector != "auto":
        verdicts[verdicts == Verdict.MISSES_LOCALLY] = Verdict.SMOOTHS_OVER
    notes = []
    if Verdict.MISSES in verdicts:
        notes.append(
            missed_detail(subject(Verdict.MISSES), x, is_clustered=bool(variables.cluster))
        )
        warn(notes[-1])
    if Verdict.SMOOTHS_OVER in verdicts:
        notes.append(
            f"{subject(Verdict.SMOOTHS_OVER)} hold detail that this bandwidth smooths over. "
            'Try bandwidth="auto".'
        )
    if Verdict.SCATTERS in verdicts:
        notes.append(scatter(x))
    return notes


def missed_detail(subject: str, x: Variable, is_clustered: bool) -> str:
    text = f"{subject} hold detail along {x.label} that the curve cannot follow, "
    text += "so its band is wider."
    if not x.period:
        text += f" If {x.label} has a cycle, such as a day or a week, give its period."
    if not is_clustered:
        text += " If rows that lie together share their noise, give a cluster."
    return f"{text} A shorter range, chosen with where, is fitted more finely."


def scatter(*covariates: Variable) -> str:
    names = listing([x.label for x in covariates])
    return f"Single values of {names} scatter about the curve. The band is for their trend."


def _on_controls(curves: Sequence[Curve]) -> list[str]:
    shifts = [curve.to_overall.shift[0] for curve in curves if len(curve.to_overall.x)]
    if len(shifts) < 2:
        return []
    estimate, se = (np.concatenate([c.values[n] for c in curves]) for n in ("estimate", "se"))
    if np.isnan(se).all():
        return []
    height = np.ptp(np.nanquantile(estimate, [0.05, 0.95]))
    if np.ptp(shifts) <= max(_VISIBLE * height, np.nanmedian(se)):
        return []
    return [
        f"The groups' own means of the controls move the curves up to {np.ptp(shifts):.3g} apart. "
        'To read them against each other, use controls_at="overall".'
    ]


def _on_bandwidth(curves: Sequence[Curve], options: Options) -> list[str]:
    if options.selector != "cv" or len(curves[0].low) > 2:
        return []
    faults = {
        "is jagged": len(curves[0].low) == 1 and any(map(_is_jagged, curves[:_MOST_CHECKED])),
        "has gaps where rows are few": not options.grid_ends
        and any(np.isnan(c.values["estimate"]).any() for c in curves),
        "stops short of some rows": not options.grid_ends and any(curve.beyond for curve in curves),
    }
    present = [fault for fault, is_present in faults.items() if is_present]
    if not present:
        return []
    *others, last = present
    listed = f"{', '.join(others)} and {last}" if others else last
    subject = "A curve" if curves[1:] else "The fit"
    return [f'{subject} {listed}. Try bandwidth="auto".']


def _is_jagged(curve: Curve) -> bool:
    values = curve.values["estimate"]
    known = ~np.isnan(values)
    reach = _BANDWIDTHS * curve.bandwidth[0] / (curve.high[0] - curve.low[0]) * curve.intervals[0]
    if not 1 < reach < len(values) / 8 or not known.any():
        return False
    centred = np.where(known, values - values[known][0], 0)
    smooth = pool(centred, reach)[known] / pool(known * 1.0, reach)[known]
    travel, smooth_travel = (np.abs(np.diff(line)).sum() for line in (centred[known], smooth))
    return bool(travel > _JAGGED * smooth_travel)
