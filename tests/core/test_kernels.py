"""Kernels."""

import numpy as np
import pytest

from gpasql._core.kernels import KERNELS


@pytest.mark.parametrize("kernel", KERNELS.values(), ids=list(KERNELS))
def test_kernels_have_their_stated_order(kernel):
    v, weights = np.polynomial.legendre.leggauss(60)
    v, weights = v * kernel.reach, weights * kernel.reach
    moments = [weights @ (v**power * kernel(v)) for power in range(kernel.order + 1)]
    np.testing.assert_allclose(moments[:-1], np.eye(kernel.order)[0], atol=1e-10)
    assert abs(moments[-1]) > 1e-3
