import numpy as np
import pytest
from scipy.integrate import simpson
from scipy.special import j0

import frim_gpu as fg


@pytest.mark.parametrize("distance", [0.01, 0.039, 0.041, 1.0, 30.0])
def test_von_karman_is_the_transform_of_its_spectrum(distance):
    f = np.geomspace(1e-6, 1e5, 400_001)
    spectrum = 0.022896 * 0.15 ** (-5 / 3) * (f**2 + 25.0**-2) ** (-11 / 6)
    integral = simpson(4 * np.pi * f * spectrum * (1 - j0(2 * np.pi * f * distance)), x=f)
    assert fg.VonKarman(0.15, 25.0).structure(distance) == pytest.approx(integral, rel=1e-4)


def test_a_huge_outer_scale_is_kolmogorov():
    distance = [0, 0.01, 1, 40]
    expected = fg.Kolmogorov(0.1).structure(distance)
    assert fg.VonKarman(0.1, 1e15).structure(distance) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("r0", [0, -1, np.nan, np.inf, "1", None, True])
def test_r0_must_be_a_positive_number(r0):
    for model in (fg.Kolmogorov, fg.VonKarman):
        with pytest.raises((ValueError, TypeError), match="r0"):
            model(r0)


def test_a_covariance_function_must_be_finite():
    with pytest.raises(ValueError, match="covariance must be finite"):
        fg.Covariance(lambda r: np.where(r > 0, 1.0, np.nan))
