"""The function that runs the networks must be the one that trained them."""

import numpy as np

from coptd_gym._nn.networks import GatedNetwork
from coptd_gym._nn.tanh import add_gated


def gated(value, gate):
    h = np.zeros(len(gate), np.float32)
    add_gated(h, np.full_like(h, value), np.float32(gate))
    return h


def test_its_tanh_equals_numpys():
    z = np.linspace(-12, 12, 60_000)
    np.testing.assert_allclose(gated(32, z) / 32, np.tanh(z), rtol=0, atol=2e-6)


def test_it_saturates_and_passes_nan_on():
    found = gated(32, [-np.inf, 1e30, np.nan]) / 32
    np.testing.assert_allclose(found, [-1, 1, np.nan], rtol=0, atol=2e-6)


def test_a_network_gives_the_same_in_numpy_as_in_jax():
    rng = np.random.default_rng(0)
    network, x = GatedNetwork(3, 16, 2, 2, rng), rng.normal(size=(3, 1500)).astype(np.float32).T
    np.testing.assert_allclose(network.in_numpy()(x), network(x), rtol=0, atol=1e-6)
