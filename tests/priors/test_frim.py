import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator

import frim_gpu as fg
from tests import oracles

KOLMOGOROV = fg.Kolmogorov(1.0)


def factor_of(ny, nx, turbulence=KOLMOGOROV):
    return fg.FRiM().factor(fg.ShackHartmann(np.ones((ny, nx), bool)), turbulence)


@given(st.integers(1, 20), st.integers(1, 20))
def test_adjoints_and_inverses(ny, nx):
    factor = factor_of(ny, nx)
    assert isinstance(factor.K, LinearOperator)
    k, inverse = oracles.dense(factor.K), oracles.dense(factor.K_inv)
    assert np.allclose(oracles.dense(factor.K.T), k.T)
    assert np.allclose(oracles.dense(factor.K_inv.T), inverse.T)
    assert np.allclose(inverse @ k, np.eye(len(k)))


@pytest.mark.parametrize(
    ("n", "expected"),
    [
        (5, [1.00624, 0.98175, 1.03329]),
        (17, [0.96794, 0.90458, 1.12337]),
        (33, [0.94145, 0.85492, 1.26365]),
    ],
)
def test_structure_function_of_the_authors_library(n, expected):
    """The values come from Thiébaut's C library, emmt/FRiM at eceaef1."""
    k = oracles.dense(factor_of(n - 1, n - 1).K).reshape(n, n, -1)
    f = np.concatenate([(np.diff(k, axis=a) ** 2).sum(-1).ravel() for a in (0, 1)]) / 6.88
    assert [f.mean(), f.min(), f.max()] == pytest.approx(expected, abs=5e-6)


@pytest.mark.parametrize("n", [66, 74, 80, 129])
def test_no_padding_to_a_power_of_two(n):
    assert factor_of(n, n).K.shape[0] <= 1.03 * (n + 1) ** 2


def test_screens_are_seeded_and_have_the_covariance_of_the_factor():
    sensor = fg.ShackHartmann(oracles.MASKS["spider"][2:9], pitch=0.3)
    screens = fg.FRiM().sample(sensor, KOLMOGOROV, 4000, seed=3)
    assert np.array_equal(screens, fg.FRiM().sample(sensor, KOLMOGOROV, 4000, seed=3))
    s = oracles.fried(sensor)
    expected = s @ oracles.prior_covariance(fg.FRiM().factor(sensor, KOLMOGOROV), sensor) @ s.T
    assert oracles.relative(np.cov(sensor.slopes(screens).T), expected) < 0.1


def test_a_users_covariance_gives_the_same_factor_as_the_model():
    model = fg.VonKarman(0.5, 12.0)
    own = factor_of(6, 9, fg.Covariance(model.covariance))
    assert np.allclose(oracles.dense(own.K), oracles.dense(factor_of(6, 9, model).K))


def test_an_indefinite_covariance_is_named():
    with pytest.raises(ValueError, match="not positive definite"):
        factor_of(8, 8, fg.Covariance(lambda r: 1.0 * (r < 2.5)))
