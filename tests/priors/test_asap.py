import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import cg
from scipy.spatial.distance import cdist

import frim_gpu as fg
from frim_gpu.priors import entries
from frim_gpu.priors.asap.coefficients import by_level, regress
from frim_gpu.priors.asap.prior import ORDERINGS
from tests import oracles

KOLMOGOROV, VON_KARMAN = fg.Kolmogorov(1.0), fg.VonKarman(0.5, 20.0)


def reference_structure(points, m, permutation=None):
    """Algorithms 1 and 2 of the paper or, with no permutation, Algorithm 3. O(N²)."""
    distance = cdist(points, points)
    links = [[(-1, np.inf)] * (m - 1) + [(i, 0.0)] for i in range(len(points))]
    potential, unordered = np.zeros(len(points)), list(range(len(points)))
    for k in range(len(points)):
        j = min(unordered, key=potential.__getitem__) if permutation is None else permutation[k]
        unordered.remove(j)
        for i in unordered:
            column, d, slot = links[i], distance[i, j], 0
            if d < column[0][1]:
                while d < column[slot + 1][1]:
                    column[slot] = column[slot + 1]
                    slot += 1
                column[slot] = (j, d)
                potential[i] = round(sum(1 / d for _, d in column[:-1]), 10)
    return [{j for j, _ in column if j >= 0} for column in links]


def structure_of(factor):
    pattern = factor.recursion.parents
    rows = np.split(factor.order[pattern.indices], pattern.indptr[1:-1])
    return [{point, *rows[node]} for point, node in enumerate(np.argsort(factor.order))]


def point_set(kind, seed):
    random = np.random.default_rng(seed)
    if kind == "grid":  # Full of ties.
        return np.argwhere(random.random((9, 12)) < 0.8).astype(float)
    points = random.random((90, 2))
    if kind == "clusters":
        points = points * 0.02 + random.random((5, 2))[np.arange(90) % 5]
    return points / np.partition(cdist(points, points), 1, axis=1)[:, 1].min()


kinds = st.sampled_from(["grid", "scattered", "clusters"])


@given(kinds, st.integers(2, 13), st.integers(0, 99), st.sampled_from([None, "random", "natural"]))
def test_the_fast_algorithms_give_the_papers_structure(kind, m, seed, order):
    points = point_set(kind, seed)
    permutation = {
        "random": np.random.default_rng(seed).permutation(len(points)),
        "natural": np.arange(len(points)),
    }.get(order)
    prior = fg.ASAP(m, "automatic" if order is None else permutation)
    factor = prior.factor(points * 0.1 + 3.3, KOLMOGOROV)  # Rounding must not break the ties.
    assert structure_of(factor) == reference_structure(points, m, permutation)


@pytest.mark.parametrize("radius", [0, 1, 2, 3.5])
def test_neighbours_within_a_radius(radius):
    points = point_set("grid", 0)
    near = np.tril(cdist(points, points) <= radius)
    factor = fg.ASAP(radius=radius * 0.1).factor(points * 0.1, KOLMOGOROV)
    assert structure_of(factor) == [set(np.flatnonzero(row)) for row in near]


@given(kinds, st.sampled_from(ORDERINGS), st.integers(1, 15))
def test_operators_and_eq_25(kind, ordering, m):
    points = point_set(kind, 1) * 0.01
    covariance = np.exp(-cdist(points, points))
    factor = fg.ASAP(m, ordering).from_covariance(points, covariance)
    k, r = oracles.dense(factor.K), oracles.dense(factor.K_inv)
    assert np.allclose(r @ k, np.eye(len(k)))
    assert np.allclose(oracles.dense(factor.K.T), k.T)
    assert np.allclose(oracles.dense(factor.K_inv.T), r.T)
    for i, family in enumerate(map(sorted, structure_of(factor))):
        row = np.linalg.inv(covariance[np.ix_(family, family)])[family.index(i)]
        assert np.allclose(r[i, family], row / np.sqrt(row[family.index(i)]))


def test_with_frims_structure_it_is_frim():
    frim = fg.FRiM().factor(fg.ShackHartmann(np.ones((8, 8))), VON_KARMAN)
    parents = np.full((81, 4), -1)
    for node, row in enumerate(frim.recursion.parents.tolil().rows):
        row = row or range(node)  # The four corners are exact.
        parents[node, : len(row)] = row
    source = entries.from_turbulence(frim.points, VON_KARMAN)
    schedule = by_level(frim.order, parents, *regress(frim.order, parents, source))
    asap = fg.Factor(frim.points, None, *schedule)
    assert np.allclose(*(oracles.dense(f.K @ f.K.T) for f in (asap, frim)), rtol=1e-11, atol=0)


@pytest.mark.parametrize("turbulence", [KOLMOGOROV, VON_KARMAN])
def test_with_all_predecessors_it_is_exact(turbulence):
    sensor = fg.ShackHartmann(np.ones((5, 6)))
    factor = fg.ASAP(1000, "random").factor(sensor, turbulence)
    expected = oracles.covariance(sensor.points, turbulence)
    assert oracles.relative(oracles.dense(factor.K @ factor.K.T), expected) < 1e-11
    assert factor.whitening_error(turbulence) < 1e-11


SQUARE = fg.ShackHartmann(np.ones((32, 32)))


def error_of(prior):
    return prior.factor(SQUARE, KOLMOGOROV).whitening_error(KOLMOGOROV)


def test_the_papers_ranking_at_five_nonzeros():
    variance = KOLMOGOROV.variance(32 * np.sqrt(2))  # ASAP's, so that all aim at one covariance.
    same = fg.Covariance(lambda r: variance - KOLMOGOROV.structure(r) / 2)
    frim = fg.FRiM().factor(SQUARE, same).whitening_error(same)
    automatic, random, natural = (
        error_of(fg.ASAP(5, ordering)) for ordering in ("automatic", "random", "lexicographic")
    )
    assert automatic == pytest.approx(frim, rel=0.05)
    assert 1.2 * automatic < random < natural / 1.2
    assert error_of(fg.ASAP(1)) == pytest.approx(0.84, abs=0.06)  # The paper's diagonal factor.


@pytest.mark.slow
@pytest.mark.parametrize("ordering", ORDERINGS)
def test_the_error_falls_with_more_nonzeros(ordering):
    assert np.all(np.diff([error_of(fg.ASAP(m, ordering)) for m in (5, 9, 13, 21)]) < 0)


def test_the_default_is_as_accurate_as_algorithm_3_in_few_levels():
    assert error_of(fg.ASAP()) < error_of(fg.ASAP(ordering="automatic"))
    sensor = fg.ShackHartmann.annular(128, 1 / 3)
    factor = fg.ASAP().factor(sensor, KOLMOGOROV)
    assert factor.n_levels <= 35
    assert len(factor.points) == sensor.nodes.sum()


def test_whitening_error_exact_and_by_probes():
    factor = fg.ASAP().factor(SQUARE, VON_KARMAN)
    r, covariance = oracles.dense(factor.K_inv), oracles.covariance(SQUARE.points, VON_KARMAN)
    expected = np.linalg.norm(r @ covariance @ r.T - np.eye(len(r))) / len(r)
    assert factor.whitening_error(covariance) == pytest.approx(expected)
    assert factor.whitening_error(VON_KARMAN, probes=200) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_it_preconditions_a_covariance_of_any_points(dimensions):
    points = np.random.default_rng(0).random((300, dimensions))
    covariance = np.exp(-cdist(points, points))
    whitener = fg.ASAP().from_covariance(points, covariance).K_inv
    assert cg(covariance, points[:, 0], M=whitener.T @ whitener, maxiter=25)[1] == 0
    assert cg(covariance, points[:, 0], maxiter=25)[1] != 0


POINTS = point_set("grid", 0)
NOISE = np.random.default_rng(0).normal(size=(40, len(POINTS)))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda p: p.from_samples(POINTS, NOISE[:5]), "too few samples"),
        (lambda p: p.from_samples(POINTS, NOISE[[0, 1] * 20]), "dependent samples"),
        (lambda p: p.from_samples(POINTS, NOISE * 0), "constant"),
        (lambda p: p.from_samples(POINTS, NOISE * np.nan), "must be finite"),
        (lambda p: p.from_samples(POINTS, NOISE.T), "must have shape"),
        (lambda p: p.factor(POINTS[[*range(20), 7]], KOLMOGOROV), "points 7 and 20 are repeated"),
        (lambda p: p.from_covariance(POINTS, 1.0 * (cdist(POINTS, POINTS) < 2)), "indefinite"),
        (lambda p: p.from_covariance(POINTS, np.tri(len(POINTS))), "symmetric"),
        (lambda _: fg.ASAP(ordering=[0, 0]).factor(POINTS[:2], KOLMOGOROV), "permutation"),
        (lambda _: fg.ASAP(ordering="best"), "ordering must be one of"),
        (lambda _: fg.ASAP(10**6).factor(fg.ShackHartmann.annular(256), KOLMOGOROV), "size limit"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build(fg.ASAP())
