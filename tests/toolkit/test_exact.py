import numpy as np
import pytest
from scipy import sparse

from sketchd import SparseMatrix, UpdateBatch
from sketchd.toolkit import TruncatedSvd, exact, triangular_factor

N = 700


def scattered():
    rng = np.random.default_rng(0)
    return sparse.csr_array(rng.random((N, N)) * (rng.random((N, N)) < 0.005)) + diagonal()


def diagonal(*first, rest=1.0):
    return sparse.diags_array(np.append(first, np.broadcast_to(rest, N - len(first))))


def path():
    return sparse.diags_array([1.0, -1], offsets=[0, 1], shape=(N, N))


MATRICES = {
    "scattered": scattered,
    "identity": diagonal,
    "a repeated value": lambda: diagonal(*[5] * 7, rest=np.linspace(1, 4, N - 7)),
    "twin blocks": lambda: sparse.kron(sparse.eye_array(5), scattered().tocsr()[:140, :140]),
    "rank three": lambda: sparse.kron(np.diag([1, 2, 3]), np.ones((N // 3, N // 3))),
    "one huge row": lambda: diagonal(1e9) @ scattered(),
    "steep": lambda: diagonal(*np.logspace(11, 2, 10)) @ scattered(),
    "crowded": path,
}


def as_entries(matrix):
    return SparseMatrix.empty().plus(UpdateBatch.from_matrix(sparse.csr_array(matrix)))


@pytest.fixture(autouse=True)
def always_lanczos(monkeypatch):
    monkeypatch.setattr(TruncatedSvd, "work", staticmethod(lambda matrix, k: 0))


@pytest.mark.parametrize("name", MATRICES)
def test_the_truncated_svd_agrees_with_lapack(name):
    entries = as_entries(MATRICES[name]())
    matrix, found = entries.csr().toarray(), TruncatedSvd.of(entries, 10)
    values = np.linalg.svd(matrix, compute_uv=False)
    rank = np.count_nonzero(values[:10] > 1e-12 * values[0])
    assert found.values == pytest.approx(values[:rank], rel=1e-9, abs=1e-15 * values[0])
    assert abs(found.residual - np.linalg.norm(values[10:])) <= found.slack < 1e-9 * values[0]
    for vectors in found.u, found.v:
        assert np.allclose(vectors.T @ vectors, np.eye(rank))
    rest = np.linalg.norm(matrix - found.u * found.values @ found.v.T)
    assert abs(rest - found.residual) <= found.slack
    assert not found.warnings


def test_values_too_crowded_for_the_time_allowed_widen_the_slack_and_warn(monkeypatch):
    monkeypatch.setattr(exact, "_LANCZOS_WORK", 0)
    found = TruncatedSvd.of(as_entries(path()), 10)
    values = np.linalg.svd(path().toarray(), compute_uv=False)
    assert 1e-8 < abs(found.residual - np.linalg.norm(values[10:])) <= found.slack
    assert "nearly equal" in found.warnings[0]


def test_the_triangular_factor_is_built_in_blocks(monkeypatch):
    monkeypatch.setattr(exact, "_BLOCK", 1)
    matrix = np.random.default_rng(0).normal(size=(100, 4))
    factor = triangular_factor(sparse.csr_array(matrix))
    assert np.allclose(factor.T @ factor, matrix.T @ matrix)
