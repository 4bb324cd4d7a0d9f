"""The factorisation for large maps, against dense algebra and the band."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import countzoo as cz
from benchmarks.designs import planar_graph
from countzoo.algebra.frontal import Fronts
from countzoo.algebra.sparse import Solver
from countzoo.effects.laplacian import laplacian
from tests.lowering import assert_lowers_for_cuda

pytestmark = pytest.mark.usefixtures("x64")
GRAPHS = {
    "map": lambda: planar_graph(300)[0],
    "islands": lambda: sparse.block_diag([planar_graph(150)[0], planar_graph(40)[0], sparse.csr_array((3, 3))]),
    "star": lambda: sparse.csr_array((np.ones(139), (np.zeros(139, int), np.arange(1, 140))), (140, 140)),
}


@pytest.fixture
def always_fronts(monkeypatch):
    monkeypatch.setattr("countzoo.algebra.sparse._pattern", Fronts.of)


@pytest.mark.parametrize(("name", "constrained"), [("map", False), ("islands", True), ("star", False)])
def test_fronts_equal_dense_algebra(always_fronts, name, constrained):
    matrix = laplacian(sparse.csr_array(GRAPHS[name]()))
    size, (count, component) = matrix.shape[0], connected_components(matrix)
    members = component == np.arange(count)[:, None]
    constraints = members / np.sqrt(members.sum(axis=1, keepdims=True)) if constrained else None
    dense = matrix.toarray() + (not constrained) * 0.3 * np.eye(size)
    rows, columns = np.nonzero(np.tril(dense) + np.eye(size))
    solver, vector = Solver.of(rows, columns, constraints, dense=False), np.random.default_rng(0).normal(size=size)

    @jax.jit
    def work(values):
        factorised = solver.factorise(values)
        noise = np.eye(*solver.pattern.noise_shape)
        root = jax.vmap(lambda own: solver.pattern.colour(factorised.factor, own))(noise)
        return factorised.solve(vector), factorised.inverse_entries(), factorised.log_volume, root.T @ root

    solved, entries, volume, covariance = work(dense[rows, columns])
    inverse = np.linalg.pinv(dense, rcond=1e-10, hermitian=True)
    within = np.eye(size) - (constraints.T @ constraints if constrained else 0)
    np.testing.assert_allclose(solved, inverse @ vector, atol=1e-8)
    np.testing.assert_allclose(entries, inverse[rows, columns], atol=1e-9)
    np.testing.assert_allclose(within @ covariance @ within, inverse, atol=1e-9)
    assert volume == pytest.approx(np.log(np.linalg.eigvalsh(dense)[constrained * count :]).sum())
    assert_lowers_for_cuda(work, dense[rows, columns])


def test_a_fit_is_the_same_by_fronts_as_by_a_band(request):
    graph = planar_graph(140)
    data = pd.DataFrame({"area": graph[1], "size": 30, "count": 1})
    options = {"area": "area", "exposure": "size", "graph": graph, "area_effect": "bym2"}
    truth = {"Intercept": -1.0, "sd_area": 0.6, "share_space": 0.6}
    data = cz.AreaModel("count ~ 1", data, **options).simulate(truth, seed=1)
    banded = cz.AreaModel("count ~ 1", data, **options).fit()
    request.getfixturevalue("always_fronts")
    frontal = cz.AreaModel("count ~ 1", data, **options).fit()
    assert isinstance(frontal.problem.own.latent.terms[0].effect.solver.pattern, Fronts)
    assert frontal.loglik == pytest.approx(banded.loglik, abs=1e-7)
    pd.testing.assert_frame_equal(frontal.predict(), banded.predict(), rtol=1e-5)


def test_a_large_map_gets_fronts_whose_work_grows_slower_than_a_bands():
    def work(areas):
        pattern = Solver.of(*sparse.tril(laplacian(sparse.csr_array(planar_graph(areas)[0]))).nonzero()).pattern
        assert isinstance(pattern, Fronts)
        return pattern.work

    # Four times the areas: 16 times a band's work, and in theory 8 times these.
    assert work(48_000) < 10 * work(12_000)
