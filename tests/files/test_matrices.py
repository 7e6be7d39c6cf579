import numpy as np
import pytest
from scipy import io, sparse

from benchmarks.datasets import data_path, kos, suitesparse
from sketchd.errors import InputError

GENERAL = "%%MatrixMarket matrix coordinate real general\n"
SYMMETRIC = GENERAL.replace("general", "symmetric")


def matrix(result, shape):
    rows, cols, values = np.array(result.updates, float).T
    return sparse.csr_array((values, (rows.astype(int) - 1, cols.astype(int) - 1)), shape)


@pytest.mark.parametrize(
    "name", ["494_bus", "Pd", "Ragusa16", "ash219", "bcspwr10", "plskz362", "west0067"]
)
def test_suitesparse_reads_as_scipy_reads_it(read, name):
    exact = suitesparse(name)
    assert (matrix(read(data_path(f"suitesparse/{name}.mtx")), exact.shape) != exact).nnz == 0


def test_bag_of_words_in_whole_documents(read):
    result = read(data_path("kos/docword.kos.txt.gz"), whole="rows")
    assert len(result.messages) == 3430
    assert (matrix(result, kos().shape) != kos()).nnz == 0


@pytest.mark.parametrize("layout", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize("sign", [0, 1, -1])
def test_what_scipy_writes(read, tmp_path, tiny_blocks, layout, sign):
    exact = np.random.default_rng(0).normal(size=(5, 5))
    exact = exact + sign * exact.T if sign else exact[:, :3]
    symmetry = {0: "general", 1: "symmetric", -1: "skew-symmetric"}[sign]
    io.mmwrite(tmp_path / "m.mtx", layout(exact), symmetry=symmetry, comment="\n".join("abcdefgh"))
    assert np.array_equal(matrix(read(tmp_path / "m.mtx"), exact.shape).toarray(), exact)


def test_an_entry_and_its_mirror_image_share_a_message(read):
    result = read(SYMMETRIC + "2 2 2\n1 1 5\n\n% note\n02 1 3\n", row="i", col="j", value="v")
    assert result.messages == {
        3: {"i": 1, "j": 1, "v": "5"},
        6: [{"i": 2, "j": 1, "v": "3"}, {"i": 1, "j": 2, "v": "3"}],
    }


def test_one_row_or_column_is_a_vector(read):
    for size, entry in ("3 1", "2 1"), ("1 3", "1 2"):
        assert read(f"{GENERAL}{size} 1\n{entry} 7\n", key="k").updates == [(2, "7")]


def test_bad_entries_are_set_aside(read):
    result = read(GENERAL + f"2 2 6\n0 1 1\n1 3 1\n1 x 1\n1 1\n1 {2**64 + 1} 1\n2 2 9\n")
    assert (list(result.bad), result.updates) == ([3, 4, 5, 6, 7], [(2, 2, "9")])
    assert result.bad[3] == ("rows run from 1 to 2 and columns from 1 to 2", b"0 1 1")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (GENERAL.replace("real", "complex"), {}, "line 1: the entries are complex"),
        (GENERAL.replace("general", "symetric"), {}, "Did you mean 'symmetric'"),
        (GENERAL + "2 2\n", {}, "line 2: the size .* ROWS COLUMNS ENTRIES"),
        (GENERAL + "2 2 2\n1 1 1\n", {}, "line 3: ends after 1 of the 2 entries"),
        (GENERAL + "2 2 1\n1 1 1\n2 2 1\n", {}, "line 4: is past the 1 entries"),
        ("2\n2\n3\n1 1 1\n", {}, "line 4: ends after 1 of the 3 entries"),
        (SYMMETRIC + "2 2 2\n2 1 1\n1 2 1\n", {}, "line 4: .* one triangle"),
        (SYMMETRIC + "2 2 0\n", {"whole": "rows"}, "not whole rows; save it as 'general'"),
        (GENERAL + "2 2 0\n", {"key": "k"}, "2 × 2 matrix; read it with"),
        (GENERAL + "2 2 0\n", {"time": "at"}, "no field 'at'"),
    ],
)
def test_a_matrix_that_cannot_be_read_names_the_cause(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)
