"""Names for the NumPy array types in use."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
#: A lower and an upper end for each covariate.
Ends = tuple[Floats, Floats]
