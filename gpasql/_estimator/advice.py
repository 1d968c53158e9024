"""Says when one cross-validated bandwidth has served the data badly."""

from collections.abc import Sequence

import numpy as np

from gpasql._core.curve import Curve
from gpasql._core.options import Options
from gpasql._estimator.pooling import pool

# A curve is jagged if averaging it over a few bandwidths removes half of its ups and downs.
_BANDWIDTHS, _JAGGED = 4, 2.0
_MOST_CHECKED = 100


def advice(curves: Sequence[Curve], options: Options) -> list[str]:
    if options.selector != "cv" or len(curves[0].low) > 2:
        return []
    faults = {
        "is jagged": len(curves[0].low) == 1 and any(map(_is_jagged, curves[:_MOST_CHECKED])),
        "has gaps where rows are few": not options.box
        and any(np.isnan(c.values["estimate"]).any() for c in curves),
        "stops short of some rows": not options.box and any(curve.beyond for curve in curves),
    }
    *others, last = [fault for fault, found in faults.items() if found] or [""]
    listed = f"{', '.join(others)} and {last}" if others else last
    subject = "A curve" if curves[1:] else "The fit"
    return [f'{subject} {listed}. Try bandwidth="auto".'] if last else []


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
