"""Draw the figures of the FRiM and ASAP papers into docs/figures, and print their key numbers.

As in the FRiM paper, the screens are drawn by the fractal operator, and curves are medians.
"""

from pathlib import Path

import numpy as np

import frim_gpu as fg
from frim_gpu.benchmark.cases import variant
from frim_gpu.support import plots

FOLDER = Path(__file__).parents[1] / "docs" / "figures"
TURBULENCE = fg.Kolmogorov(1.0)


def structure_function(figure):
    n = 65
    screens = fg.FRiM().sample(fg.ShackHartmann(np.ones((n - 1, n - 1))), TURBULENCE, 1000, seed=0)

    def correlation(a, b):
        spectra = np.fft.rfft2(a, (2 * n, 2 * n)).conj() * np.fft.rfft2(b, (2 * n, 2 * n))
        return np.fft.fftshift(np.fft.irfft2(spectra.mean(axis=0)))[1:, 1:]

    ones = np.ones((1, n, n))
    squares = np.mean(screens**2, axis=0, keepdims=True)
    sums = (
        correlation(ones, squares) + correlation(squares, ones) - 2 * correlation(screens, screens)
    )
    found = sums / correlation(ones, ones)
    lag = np.arange(1 - n, n)
    radius = np.hypot(lag, lag[:, None])
    law = TURBULENCE.structure(radius)
    rings = np.arange(1, n)
    profile = np.array([found[np.rint(radius) == r].mean() for r in rings])
    expected = np.array([law[np.rint(radius) == r].mean() for r in rings])
    ratio = profile / expected
    left, right = figure.subplots(1, 2)
    levels = TURBULENCE.structure([10, 20, 30, 40, 50, 60])
    left.contour(lag, lag, law, levels, colors="k", linewidths=0.8)
    left.contour(lag, lag, found, levels, colors="C1", linestyles="dotted")
    left.set(aspect="equal", xlabel="x / r0", ylabel="y / r0")
    right.loglog(rings, expected, "k", lw=0.8, label="Kolmogorov")
    right.loglog(rings, profile, "C1:", lw=2, label="1000 fractal screens")
    right.set(xlabel="r / r0", ylabel="structure function (rad²)")
    right.legend()
    print(f"Fig. 5: profile over law from {ratio.min():.2f} to {ratio.max():.2f}")


def convergence(n, noise, counts, frames, **options):
    """Return the median error before and after each count of iterations."""
    sensor = fg.ShackHartmann.annular(n, 1 / 3)
    screens = fg.FRiM().sample(sensor, TURBULENCE, frames, seed=0)
    slopes = sensor.slopes(screens) + np.random.default_rng(1).normal(
        0, noise, (frames, sensor.n_slopes)
    )
    rec = fg.Reconstructor(sensor, TURBULENCE, noise, iterations=1, coarse=False, **options)
    phases = (variant(rec, rec.backend, k).reconstruct(slopes) if k else 0 for k in [0, *counts])
    return np.array([np.median((phase - screens)[:, sensor.nodes].var(axis=1)) for phase in phases])


def six_variants(figure):
    cases = [(64, 1), (64, 0.5), (64, 0.1), (64, 0.05), (256, 1), (256, 0.5)]
    for number, (axes, (n, noise)) in enumerate(
        zip(figure.subplots(2, 3).flat, cases, strict=True), 6
    ):
        needed, best = {}, None
        for unknowns, most in (("u", 300), ("w", 1000)):
            counts = np.unique(np.geomspace(1, most, 18).round().astype(int))
            operations = ({"u": 10, "w": 4}[unknowns] + 34 * counts) * (n + 1) ** 2  # Eq. 40.
            for kind, style in (("optimal", ":"), ("jacobi", "--"), (None, "-")):
                options = {"unknowns": unknowns, "preconditioner": kind}
                errors = convergence(n, noise, counts.tolist(), 24 if n == 64 else 4, **options)[1:]
                best = best or errors[-1]
                name = f"{unknowns}, {kind or 'none'}"
                needed[name] = next(map(int, counts[errors < 2 * best]), f">{most}")
                axes.loglog(operations, errors, style, color=f"C{int(unknowns == 'w')}", label=name)
        axes.set(
            title=f"Fig. {number}: n = {n}, σ = {noise}", xlabel="operations", ylabel="error (rad²)"
        )
        print(f"Fig. {number}: iterations to twice the converged error: {needed}")
    figure.axes[0].legend(fontsize="small")


def by_size_and_noise(figure):
    left, right = figure.subplots(1, 2)
    for noise, style in ((1, "-"), (0.3, "--"), (0.1, ":")):
        for colour, n in enumerate((32, 64, 128, 256)):
            errors = convergence(n, noise, range(1, 21), 40 if n < 256 else 20)
            left.semilogy(errors, style, color=f"C{colour}", label=f"n = {n}, σ = {noise}")
            right.semilogy(errors / errors[0], style, color=f"C{colour}")
            gains = ", ".join(f"1/{errors[0] / errors[k]:.0f}" for k in (1, 2, 6))
            close = np.argmax(errors < 1.5 * errors[-1])
            print(f"Figs. 12-13: n = {n}, σ = {noise}: {gains} after 1, 2, 6;", end=" ")
            print(f"{errors[-1]:.3f} rad² after 20, within 50% after {close}")
    left.set(title="Fig. 12", xlabel="iterations", ylabel="error (rad²)", xticks=range(0, 21, 5))
    right.set(
        title="Fig. 13",
        xlabel="iterations",
        ylabel="error / initial variance",
        xticks=range(0, 21, 5),
    )
    left.legend(fontsize="x-small", ncols=3)


def whitening(figure):
    for axes, n in zip(figure.subplots(1, 4, sharey=True), (17, 33, 65, 129), strict=True):
        sensor = fg.ShackHartmann(np.ones((n - 1, n - 1)))
        variance = TURBULENCE.variance(np.sqrt(2) * (n - 1))  # One covariance for all the factors.
        model = fg.Covariance(lambda r, v=variance: v - TURBULENCE.structure(r) / 2)
        families = {
            "FRiM": [fg.FRiM()],
            "radius": [fg.ASAP(radius=r) for r in (0, 1, 1.5, 2.3, 3, 3.7)],
        }
        for name in ("random", "automatic", "stages"):
            families[name] = [fg.ASAP(m, name) for m in (1, 3, 5, 9, 13, 21)]
        for name, priors in families.items():
            factors = [prior.factor(sensor, model) for prior in priors]
            errors = [factor.whitening_error(model, None if n < 65 else 400) for factor in factors]
            counts = [1 + factor.recursion.parents.nnz / n**2 for factor in factors]
            axes.semilogy(
                counts,
                errors,
                "D" if name == "FRiM" else ".-",
                label=name,
                zorder=3 if name == "FRiM" else 2,
            )
            if n == 65:
                rows = (
                    f"{m:.0f}: {e:.4f} ({f.n_levels})"
                    for m, e, f in zip(counts, errors, factors, strict=True)
                )
                print(f"ASAP Fig. 3, 65x65, {name}, non-zeros: error (levels):", *rows)
        axes.set(title=f"{n} × {n}", xlabel="non-zeros per node")
    figure.axes[0].set(ylabel="whitening error")
    figure.axes[0].legend()


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    sizes = {
        structure_function: (9, 4),
        six_variants: (12, 7),
        by_size_and_noise: (11, 4),
        whitening: (12, 3.6),
    }
    for draw, size in sizes.items():
        with plots.figure(FOLDER / f"{draw.__name__}.png", *size) as canvas:
            draw(canvas)
