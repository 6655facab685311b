"""The tanh that runs the networks must be the one that trained them."""

import numpy as np

from coptd_gym._nn.tanh import fast_tanh


def test_it_equals_numpys_on_any_layout():
    z = np.linspace(-12, 12, 60_000).reshape(300, 200).T
    np.testing.assert_allclose(fast_tanh(z), np.tanh(z), rtol=0, atol=1e-6)


def test_it_saturates_and_passes_nan_on():
    found = fast_tanh(np.array([-np.inf, 1e30, np.nan]))
    np.testing.assert_allclose(found, [-1, 1, np.nan], rtol=0, atol=1e-6)
