"""The estimate against the exact one and against the paper, on screens that no prior drew."""

import numpy as np
import pytest
from astropy.io import fits

import frim_gpu as fg
from tests import oracles

pytestmark = pytest.mark.parametrize("backend", ["numpy", "numba"])


@pytest.mark.parametrize("turbulence", [fg.Kolmogorov(1.0), fg.VonKarman(1.0, 50.0)])
@pytest.mark.parametrize("noise", [1.0, 0.3])
def test_frim_is_near_the_exact_minimum_variance(backend, turbulence, noise):
    sensor = fg.ShackHartmann.annular(32, 1 / 3)
    covariance = oracles.covariance(sensor.points, turbulence)
    screens = oracles.exact_screens(sensor, covariance, 24)
    slopes = oracles.measure(sensor, screens, noise)
    best = oracles.minimum_variance(sensor, covariance, noise, slopes)
    found = fg.Reconstructor(sensor, turbulence, noise, backend=backend).reconstruct(slopes)
    assert oracles.error(sensor, found, screens) < 1.08 * oracles.error(sensor, best, screens)


@pytest.mark.parametrize("noise", [1.0, 0.3])
def test_asap_is_within_two_percent_of_it(backend, noise):
    sensor, turbulence = fg.ShackHartmann.annular(32, 1 / 3, 0.25), fg.VonKarman(0.25, 25.0)
    covariance = oracles.covariance(sensor.points, turbulence)
    screens = oracles.exact_screens(sensor, covariance, 24)
    slopes = oracles.measure(sensor, screens, noise)
    best = oracles.minimum_variance(sensor, covariance, noise, slopes)
    found = fg.Reconstructor(sensor, turbulence, noise, fg.ASAP(), backend).reconstruct(slopes)
    assert oracles.error(sensor, found, screens) < 1.02 * oracles.error(sensor, best, screens)


@pytest.mark.slow
def test_a_learned_prior_beats_kolmogorov_on_an_anisotropic_field(backend):
    sensor = fg.ShackHartmann.annular(20, 0.3)
    stretched = sensor.points @ [[1.5, 0.1], [1.0, -0.15]]
    covariance = oracles.covariance(stretched, fg.VonKarman(1.5, 30.0))
    learned = fg.ASAP().from_samples(sensor, oracles.exact_screens(sensor, covariance, 300, seed=5))
    screens = oracles.exact_screens(sensor, covariance, 24)
    slopes = oracles.measure(sensor, screens, 1.0)

    def error(prior, r0):
        rec = fg.Reconstructor(sensor, fg.Kolmogorov(r0), 1.0, prior, backend, iterations=30)
        return oracles.error(sensor, rec.reconstruct(slopes), screens)

    assert error(learned, 1.0) < 0.9 * min(error(fg.ASAP(), r0) for r0 in (1.0, 1.5, 2.0, 3.0))


@pytest.mark.slow
@pytest.mark.parametrize("n", [32, 64, 80, 128, 256])
def test_ten_iterations_suffice_at_any_size(backend, n):
    sensor = fg.ShackHartmann.annular(n, 1 / 3)
    screens = oracles.fourier_screens(sensor, 1.0, 6)
    slopes = oracles.measure(sensor, screens, 1.0)

    def error(**options):
        rec = fg.Reconstructor(sensor, fg.Kolmogorov(1.0), 1.0, backend=backend, **options)
        return oracles.error(sensor, rec.reconstruct(slopes), screens)

    assert error(iterations=10) < 1.1 * error(tolerance=1e-3)


def test_the_variants_rank_as_in_the_paper(backend):
    sensor = fg.ShackHartmann.annular(64, 1 / 3)
    screens = oracles.fourier_screens(sensor, 1.0, 8)
    slopes = oracles.measure(sensor, screens, 0.5)

    def error(iterations, unknowns, kind):
        options = {"iterations": iterations, "unknowns": unknowns, "preconditioner": kind}
        options["coarse"] = False
        rec = fg.Reconstructor(sensor, fg.Kolmogorov(1.0), 0.5, backend=backend, **options)
        return oracles.error(sensor, rec.reconstruct(slopes), screens)

    # The two diagonals trade places as they converge, but the optimal one starts far better.
    assert error(1, "u", "optimal") < 0.7 * error(1, "u", "jacobi")
    diagonal = max(error(6, "u", kind) for kind in ("optimal", "jacobi"))
    on_w = min(error(6, "w", kind) for kind in ("optimal", "jacobi", None))
    assert diagonal < error(6, "u", None) < on_w


@pytest.mark.slow
@pytest.mark.parametrize("outer_scale", [1e3, 1e12])
@pytest.mark.parametrize("prior", [fg.FRiM(), fg.ASAP()], ids=["frim", "asap"])
def test_a_very_large_outer_scale_is_as_good_as_kolmogorov(backend, prior, outer_scale):
    sensor = fg.ShackHartmann.annular(40, 0.2, pitch=0.2)
    screens = oracles.fourier_screens(sensor, 0.1, 4)
    slopes = oracles.measure(sensor, screens, 0.3)

    def error(model):
        rec = fg.Reconstructor(sensor, model, 0.3, prior, backend, tolerance=1e-4)
        return oracles.error(sensor, rec.reconstruct(slopes), screens)

    expected = error(fg.Kolmogorov(0.1))
    assert error(fg.VonKarman(0.1, outer_scale)) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("iterations", [None, 2000])
@pytest.mark.parametrize("noise", [1e-2, 1e-4, 1e-8])
def test_almost_no_noise_does_not_blow_up_unseen_modes(backend, noise, iterations):
    sensor = fg.ShackHartmann.annular(16, 0.3)
    screens = oracles.fourier_screens(sensor, 1.0, 2)
    slopes = sensor.slopes(screens)
    rec = fg.Reconstructor(sensor, fg.Kolmogorov(1.0), noise, None, backend, iterations=iterations)
    phase = rec.reconstruct(slopes)
    assert oracles.relative(sensor.slopes(phase), slopes) < 1e-3
    assert oracles.error(sensor, phase, screens) < 0.01 * np.var(screens)


@pytest.mark.slow
def test_ten_iterations_suffice_on_the_elt_pupil(backend, data):
    image = fits.getdata(data / "pupils/EELT480pp0.0813spider.fits")
    sensor = fg.ShackHartmann.from_pupil(image, 80, 0.75)
    screens = oracles.fourier_screens(sensor, 1.0, 48)
    slopes = oracles.measure(sensor, screens, 0.3)

    def error(**options):
        rec = fg.Reconstructor(sensor, fg.Kolmogorov(1.0), 0.3, **options)
        return oracles.error(sensor, rec.reconstruct(slopes), screens)

    assert error(backend=backend, iterations=10) < 1.3 * error()


def test_a_whole_pupil_learns_no_modes(backend, monkeypatch):
    monkeypatch.setattr("frim_gpu.system.modes._simulate", None)
    mask = fg.ShackHartmann.annular(40, 0.3).mask & (
        np.random.default_rng(0).random((40, 40)) > 0.02
    )
    rec = fg.Reconstructor(
        fg.ShackHartmann(mask), fg.Kolmogorov(1.0), backend=backend, iterations=10
    )
    assert len(rec._problem.modes) == 0
