import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import frim_gpu as fg
from tests import oracles

masks = arrays.arrays(bool, arrays.array_shapes(min_dims=2, max_dims=2, max_side=9)).filter(np.any)


@given(masks, st.integers(0, 99))
def test_the_operator_and_its_transpose_are_eq_11(mask, seed):
    sensor, random = fg.ShackHartmann(mask), np.random.default_rng(seed)
    phase, slopes = random.normal(size=sensor.nodes.shape), random.normal(size=sensor.n_slopes)
    s = oracles.fried(sensor)
    assert np.allclose(sensor.slopes(phase), s @ phase[sensor.nodes])
    assert np.allclose(sensor.adjoint(slopes)[sensor.nodes], slopes @ s)
    assert not sensor.adjoint(slopes)[~sensor.nodes].any()


@pytest.mark.parametrize("n", [15, 16, 33])
def test_an_annular_pupil_is_centred(n):
    mask = fg.ShackHartmann.annular(n, 0.3).mask
    assert np.array_equal(mask, mask[::-1])
    assert np.array_equal(mask, mask.T)
    assert mask.mean() == pytest.approx(np.pi / 4 * (1 - 0.3**2), abs=0.05)


def test_a_pupil_image_is_binned_by_area():
    image = np.full((3, 6), 255.0)
    image[:, 0] = 0  # Two thirds of the first column of subapertures, which are 1.5 pixels wide.
    assert fg.ShackHartmann.from_pupil(image, 4, 0.33).mask.tolist() == [[True] * 4] * 2
    assert fg.ShackHartmann.from_pupil(image, 4, 0.34).mask.tolist() == [[False, *[True] * 3]] * 2


@pytest.mark.parametrize(
    ("name", "n", "threshold", "valid"),
    [
        ("EELT480pp0.0813spider", 80, 0.5, 4181),
        ("EELT480pp0.0813spider", 80, 0.75, 4005),
        ("ut4pupil320", 40, 0.5, 1234),
    ],
)
def test_real_pupils(data, name, n, threshold, valid):
    image = fits.getdata(data / "pupils" / f"{name}.fits")
    assert fg.ShackHartmann.from_pupil(image, n, threshold).mask.sum() == valid


def test_the_sensor_keeps_its_own_mask():
    mask = np.ones((2, 2), bool)
    sensor = fg.ShackHartmann(mask)
    mask[0] = False
    assert sensor.mask.all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fg.ShackHartmann(np.zeros((3, 3))), "empty"),
        (lambda: fg.ShackHartmann(np.ones(3)), "2-D"),
        (lambda: fg.ShackHartmann([[0.5, 1]]), "True and False"),
        (lambda: fg.ShackHartmann([[1]], pitch=0), "pitch must be positive"),
        (lambda: fg.ShackHartmann(np.ones((1, 4097))), "size limit"),
        (lambda: fg.ShackHartmann.annular(10**6), "at most 4096"),
        (lambda: fg.ShackHartmann.annular(8, 1.5), "obscuration"),
        (lambda: fg.ShackHartmann.from_pupil(np.zeros((8, 8)), 4), "some light"),
    ],
)
def test_bad_geometry_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
