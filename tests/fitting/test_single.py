"""Products in float32, against NumPy's in float64."""

import numpy as np
import pytest

from rulenmf.fitting.kernels.single import DenseSingle


@pytest.mark.parametrize("k", [1, 2, 4, 6, 7])
@pytest.mark.parametrize("shape", [(1, 256), (7, 1_031), (30, 100), (1_501, 2_050)])
def test_dense_products_of_every_shape(shape, k):
    rng = np.random.default_rng(0)
    M, F, G = rng.random(shape), rng.random((k, shape[0])), rng.random((k, shape[1]))
    products = DenseSingle(M, np.linalg.norm(M))
    np.testing.assert_allclose(products.to_rows(G), G @ M.T, rtol=1e-5)
    np.testing.assert_allclose(products.to_columns(F), F @ M, rtol=1e-5)
