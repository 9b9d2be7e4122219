import mpmath
import numpy as np
import pytest
from scipy.linalg import toeplitz

from frim_gpu.temporal import Expansion, LowRankCovariance, fit_power_law, remove_trend

RANDOM = np.random.default_rng(0)
TIMES = np.sort(RANDOM.random(150))


def red_series(index, knee, count, seed):
    """Times and values at about 1 kHz: jittered, 20% dropped, with white noise of 0.1."""
    random, size = np.random.default_rng(seed), 32 * count
    f = np.fft.rfftfreq(size, 1 / 8000)
    power = np.append(0, 2e-5 * (f[1:] / knee) ** -index) * (f < 500)
    fine = np.fft.irfft(
        np.sqrt(power * 8000 * size / 4) * ([1, 1j] @ random.normal(size=(2, f.size)))
    )
    ticks = 8 * np.arange(1, count + 1) + random.integers(-2, 3, count)
    values = fine[ticks] + random.normal(0, 0.1, count)
    return 1.8e9 + ticks / 8000, np.where(random.random(count) < 0.2, np.nan, values)


@pytest.mark.parametrize(
    "expansion",
    [
        Expansion.fourier(lambda f: f**-4.0, 1, 20, 4),
        Expansion.cosine(lambda f: f**-4.0, 1, 20, 0.1),
    ],
    ids=["fourier", "cosine, with negative powers"],
)
def test_woodbury_is_dense_algebra(expansion):
    variance, values = RANDOM.uniform(5, 20, 150), RANDOM.normal(size=150)
    dense = np.diag(variance) + expansion.covariance(TIMES[:, None] - TIMES)
    low_rank = LowRankCovariance(variance, expansion.basis(TIMES), expansion.powers * 7)
    low_rank = low_rank.with_powers(expansion.powers)
    assert np.allclose(low_rank.solve(values), np.linalg.solve(dense, values))
    assert low_rank.log_determinant() == pytest.approx(np.linalg.slogdet(dense)[1])
    design, whitener = np.vander(TIMES, 3), np.linalg.inv(np.linalg.cholesky(dense))
    coefficients, covariance = low_rank.least_squares(design, values)
    assert np.allclose(coefficients, np.linalg.lstsq(whitener @ design, whitener @ values)[0])
    assert np.allclose(np.linalg.inv(covariance), design.T @ np.linalg.solve(dense, design))


def test_trend_projection():
    values = RANDOM.normal(size=150)
    expected = values - np.polyval(np.polyfit(TIMES, values, 2), TIMES)
    assert np.allclose(remove_trend(TIMES + 1e6, values), expected)


def figure_2_errors(index):
    """Each scheme's error with 30 frequencies, before and after a quadratic is projected out."""
    t = np.linspace(0, 1, 120)
    exact = [
        0.1 ** (1 - index) * complex(mpmath.expint(index, -0.2j * np.pi * lag)).real for lag in t
    ]
    k, p = toeplitz(exact), remove_trend(t, np.eye(t.size))

    def spectrum(f):
        return f**-index

    schemes = {
        "fourier": Expansion.fourier(spectrum, 1, 30),
        "4T": Expansion.fourier(spectrum, 1, 30, stretch=4),
        "log": Expansion.logarithmic(spectrum, 0.1, 1, 7, (11, 19)),
        "cosine": Expansion.cosine(spectrum, 1, 30, 0.1),
    }
    errors = {name: toeplitz(scheme.covariance(t)) - k for name, scheme in schemes.items()}
    return [
        {
            name: np.linalg.norm(q @ e @ q, 2) / np.linalg.norm(q @ k @ q, 2)
            for name, e in errors.items()
        }
        for q in (np.eye(t.size), p)
    ]


@pytest.mark.parametrize("index", [4.33, 6.33])
def test_the_expansions_rank_as_in_figure_2(index):
    before, after = figure_2_errors(index)
    assert before["cosine"] < before["log"] < 0.1 < before["4T"] < before["fourier"]
    assert after["log"] < after["4T"] * 1.5  # The 4T sum is competitive once trends are out.
    assert after["4T"] < after["fourier"] < before["fourier"]
    assert after["cosine"] > max(after["log"], before["cosine"])  # Its Gibbs ripple shows.


@pytest.mark.parametrize(("index", "knee"), [(2.0, 30), (11 / 3, 15), (4 / 3, 100)])
@pytest.mark.slow
def test_a_known_spectrum_is_recovered_despite_gaps(index, knee):
    fit = fit_power_law(*red_series(index, knee, 20_000, seed=1))
    assert fit.index == pytest.approx(index, rel=0.08)
    assert fit.noise == pytest.approx(0.1, rel=0.05)
    assert fit.amplitude * (knee / 3) ** -fit.index == pytest.approx(2e-5 * 3**index, rel=0.3)


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        (TIMES[::-1], TIMES, "must increase"),
        (TIMES[:20], TIMES[:20], "at least 64"),
        (TIMES, TIMES**2, "pure trend"),
    ],
)
def test_bad_series_are_named(times, values, message):
    with pytest.raises(ValueError, match=message):
        fit_power_law(times, values)


@pytest.mark.slow
@pytest.mark.parametrize("lost", [0, 0.05])
def test_lines_are_named_and_do_not_bend_the_law(lost):
    random = np.random.default_rng(4)
    times = np.arange(4000) / 1000
    quiet = 0.03 * random.normal(size=4000).cumsum() + random.normal(0, 0.1, 4000)
    quiet[random.random(4000) < lost] = np.nan
    waves = np.sin(2 * np.pi * np.outer(times, [50.3, 180.0]))
    plain = fit_power_law(times, quiet)
    shaken = fit_power_law(times, quiet + waves @ [1.5, 0.3] * np.sqrt(2))
    assert plain.lines == ()
    assert np.array(shaken.lines) == pytest.approx(np.array([[50.3, 1.5], [180, 0.3]]), rel=0.05)
    assert shaken.spectrum([3, 20, 300]) == pytest.approx(plain.spectrum([3, 20, 300]), rel=0.15)
