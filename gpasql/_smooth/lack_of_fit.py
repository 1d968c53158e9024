"""Whether the rows hold detail that a fit has missed, such as a daily cycle in a year.

The means of B bins then scatter too far about the fit:

    χ² = Σⱼ (ȳⱼ - m(xⱼ))² / Var ȳⱼ  >  B + 4 √(2 B N / (N - B)),    for N rows
"""

import numpy as np

from gpasql._core import runs
from gpasql._core.arrays import Bools, Floats, Ints


def lacks_fit(chi_square: Floats, bins: Ints, rows: Floats) -> Bools:
    return np.asarray(
        chi_square > bins + 4 * np.sqrt(runs.ratio(2 * bins * rows, rows - bins, np.inf))
    )
