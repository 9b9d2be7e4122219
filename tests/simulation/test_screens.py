import numpy as np
import pytest
from scipy import signal
from scipy.interpolate import CubicSpline

import frim_gpu as fg
from frim_gpu.backends.resampling import add_resampled, plain_resample
from frim_gpu.simulation import Atmosphere, Layer, embed
from frim_gpu.simulation.atmosphere import bands
from tests import oracles


def slides(y, x):
    return np.exp(-np.sqrt(0.01 * np.sqrt(y * y + 2 * x * y + 2 * x * x)))


@pytest.mark.slow
def test_the_example_of_the_slides():
    with pytest.warns(RuntimeWarning, match="56444 negative eigenvalues.*off by"):
        standard = embed(slides, (200, 200), "standard")
    with pytest.warns(RuntimeWarning, match="off by"):
        window = embed(slides, (200, 200), "window")
    optimal = embed(slides, (200, 200), "optimal")
    assert standard.negative == 56_444
    assert window.negative < standard.negative / 100
    assert optimal.negative == 0
    lags = np.arange(-199, 200)
    achieved = np.fft.ifft2(optimal.eigenvalues).real[np.ix_(lags, lags)]
    assert np.allclose(achieved, slides(lags[:, None], lags), atol=1e-10, rtol=0)


def test_the_default_takes_the_cheapest_exact_method():
    assert embed(lambda t: np.exp(-abs(t) / 30), 100).method == "standard"
    assert embed(lambda t: np.exp(-((t / 40) ** 2)), 100).method == "window"


@pytest.mark.parametrize(
    ("covariance", "shape"), [(lambda t: 0.9 ** abs(t), (9,)), (slides, (4, 6))]
)
def test_samples_have_the_covariance(covariance, shape):
    embedding, random = (
        embed(lambda *lags: covariance(*(9 * t for t in lags)), shape),
        np.random.default_rng(0),
    )
    samples = np.array([embedding.sample(random).ravel() for _ in range(4000)])
    points = np.indices(shape).reshape(len(shape), -1)
    expected = covariance(*9 * (points[:, :, None] - points[:, None]))
    assert abs(samples.T @ samples / 4000 - expected).max() < 0.08


def test_the_reported_error_is_the_true_one():
    with pytest.warns(RuntimeWarning):
        embedding = embed(lambda t: 2.0 * (abs(t) < 4), 10, "standard")
    achieved = np.fft.ifft(embedding.eigenvalues.clip(0)).real[:10]
    assert embedding.error == pytest.approx(abs(achieved / 2 - (np.arange(10) < 4)).max())


@pytest.mark.slow
@pytest.mark.parametrize("outer_scale", [2.0, 25.0, 100.0, 1e5])
def test_the_kernels_give_the_structure_function_over_an_8_m_pupil(outer_scale):
    turbulence, lags = fg.VonKarman(0.15, outer_scale), np.arange(1, 161) * 0.05
    found = 0
    for pixel, kernel in bands(turbulence, 0.05):
        middle = len(kernel) - 1
        covariance = np.pad(signal.correlate(kernel, kernel, method="fft")[middle], 200)
        spline = CubicSpline((np.arange(covariance.size) - middle - 200) * pixel, covariance)
        found += 2 * (spline(0) - spline(lags))
    assert found == pytest.approx(turbulence.structure(lags), rel=0.003)


@pytest.mark.slow
@pytest.mark.parametrize("time", [0.0, 0.5])
def test_screens_have_it_too_even_half_a_pixel_off_the_lattice(time):
    turbulence = fg.VonKarman(0.3, 10.0)
    layers = [
        Layer(fraction=3, speed=0.1 * np.sqrt(2), direction=45),
        Layer(speed=0.1, direction=90),
    ]
    screen = Atmosphere(turbulence, (1500, 1500), 0.1, layers).phase(time)
    for lag in (1, 2, 5, 13, 32):
        found = [np.mean((s[lag:] - s[:-lag]) ** 2) for s in (screen, screen.T)]
        assert found == pytest.approx([turbulence.structure(0.1 * lag)] * 2, rel=0.03)


def air(direction=0.0, seed=0, outer_scale=5.0):
    layer = Layer(speed=10, direction=direction)
    return Atmosphere(fg.VonKarman(0.2, outer_scale), (24, 32), 0.1, [layer], seed)


@pytest.mark.parametrize("outer_scale", [5.0, 500.0])
def test_the_flow_is_frozen_and_has_no_seam(outer_scale):
    along_x, along_y = air(0, 0, outer_scale), air(90, 0, outer_scale)
    for time in np.arange(0.004, 2.5, 0.11):  # Far enough to leave the first patch.
        before, after = along_x.phase(time), along_x.phase(time + 0.11)
        assert np.allclose(after[:, 11:], before[:, :-11], atol=1e-3)
    assert np.allclose(along_y.phase(0.05)[5:], along_y.phase(0.0)[:-5], atol=1e-3)


@pytest.mark.parametrize("direction", [0, 90, 180, 37])
def test_the_phase_is_continuous_in_the_winds_angle(direction):
    exact = air(direction).phase(0.333)
    for change in (-1e-3, 1e-3):
        assert 0 < oracles.relative(air(direction + change).phase(0.333), exact) < 1e-3


def test_a_long_run_is_stationary_seeded_and_never_repeats():
    long = air()
    screens = np.array([long.phase(t).ravel() for t in [*range(60), *range(10**6, 10**6 + 60)]])
    assert screens[60:].var() == pytest.approx(screens[:60].var(), rel=0.2)
    assert (
        np.triu(np.corrcoef(np.diff(screens.reshape(-1, 24, 32)).reshape(120, -1)), 1).max() < 0.5
    )
    assert np.allclose(air().phase(7), screens[7].reshape(24, 32), atol=1e-4)
    assert not np.allclose(air(seed=1).phase(7), screens[7].reshape(24, 32), atol=1)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_compiled_resampler_is_the_plain_one_and_both_follow_a_wave(dtype):
    random = np.random.default_rng(0)
    for _ in range(300):
        planes = int(random.integers(1, 3))
        step = planes * random.choice([1, 1 / 64, random.random(), 1 - 0.1 * random.random()])
        shape = random.integers(1, 50, 2)
        origin = complex(*4 + random.integers(2) * 3 * random.random(2))
        rows, columns = np.ceil(step * (shape - 1) + [origin.imag, origin.real] + 4).astype(int)
        y, x = np.mgrid[:rows, : columns + columns % planes]
        image = np.sin(0.3 * x - 0.2 * y).reshape(rows, -1, planes).transpose(0, 2, 1)
        ours, plain = np.ones((2, *shape), dtype)
        add_resampled(ours, image.astype(dtype, order="C"), origin, step)
        plain_resample(plain, image, origin, step)
        y, x = step * np.indices(shape)
        assert np.allclose(ours, plain, atol=1e-5)
        assert np.allclose(
            ours - 1, np.sin(0.3 * (x + origin.real) - 0.2 * (y + origin.imag)), atol=2e-5
        )
    with pytest.raises(IndexError):
        add_resampled(ours, image.astype(dtype, order="C"), origin - 8, step)


def test_a_view_is_the_same_whatever_was_asked_before_it():
    layers = [Layer(speed=10, direction=50, height=12e3)]
    views = [((0, 0), np.inf), ((40, -25), 9e4), ((-900, 0), np.inf), ((-30, 35), np.inf)]

    def fresh():
        return Atmosphere(fg.VonKarman(0.2, 5.0), (24, 32), 0.1, layers)

    used = fresh()
    for time in (0.0, 1.4):
        for view in views:
            assert np.allclose(used.phase(time, *view), fresh().phase(time, *view), atol=1e-4)
