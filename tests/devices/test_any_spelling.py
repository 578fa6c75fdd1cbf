"""However a table or an edge list is ordered, headed or spelt, it means the same or is refused."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qutip_igrape as ig
from qutip_igrape._api.edge_list import read_edges

SPINS = [("Ca", "13C", 1750.5, 0.84), ("Cb", "13C", 14930, 0.92), ("H", "1H", -300, 1.5)]
COUPLINGS = [("Ca", "Cb", 40.25), ("Cb", "H", 160)]
CLEAN = ig.devices.nmr_system(
    [s[2] for s in SPINS], {(0, 1): 40.25, (1, 2): 160}, [s[1] for s in SPINS], t2=[0.84, 0.92, 1.5]
)
SPELLINGS = st.sampled_from(["{:g}", "{:.4f}", "{:.8e}", "{:+.2f}", '"{:.2f}"', " {:.2f} "])
DAMAGE = st.sampled_from(["#REF!", "#N/A", "#VALUE!", "#DIV/0!", "#BEZUG!", "#####", "1O", "?"])
TITLES = st.sampled_from(["", "Table 1: our sample\n", "# from the lab book\n\n"])


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("spelling") / "file.csv"


def table(order, spelling, has_units):
    rows = [["spin", "isotope", "shift", "T2"], ["", "", "Hz", "ms"]][: 1 + has_units]
    for label, isotope, shift, t2 in SPINS:
        numbers = (f"{shift:.1f}" if spelling == "{:g}" else spelling.format(shift), t2)
        rows.append([label, isotope, numbers[0], spelling.format(t2 * (1000 if has_units else 1))])
    rows = [[row[k] for k in order] for row in rows]
    return [*rows, *([a, b, spelling.format(j)] for a, b, j in COUPLINGS)]


def assert_is_clean(system):
    np.testing.assert_allclose(system.drift.full(), CLEAN.drift.full(), atol=1e-6)
    assert system._model.device.t2 == pytest.approx(CLEAN._model.device.t2)


@given(st.permutations(range(4)), SPELLINGS, st.booleans(), TITLES, st.sampled_from(",;\t"))
def test_a_list_of_spins_in_any_order(path, order, spelling, has_units, title, delimiter):
    rows = table(order, spelling, has_units)
    path.write_text(title + "\n".join(map(delimiter.join, rows)))
    assert_is_clean(ig.devices.read_spin_table(path))


@given(st.permutations(range(4)), st.integers(1, 5), st.integers(0, 3), DAMAGE)
def test_no_damaged_cell_of_a_spin_table_is_skipped(path, order, row, column, damage):
    rows = table(order, "{:g}", False)
    rows[row][column % len(rows[row])] = damage
    path.write_text("\n".join(map(",".join, rows)))
    with suppress(ValueError):
        assert_is_clean(ig.devices.read_spin_table(path))


def test_a_row_of_units_under_a_matrix(path):
    path.write_text("spin,C,H,T2\n,kHz,kHz,ms\nC,0,,1100\nH,0.1607,0,1200\n")
    system = ig.devices.read_spin_table(path)
    assert system._model.device.t2 == pytest.approx([1.1, 1.2])
    assert system.drift[0, 0].real == pytest.approx(np.pi / 2 * 160.7)


EDGES = st.lists(st.tuples(st.integers(0, 300), st.integers(0, 300)), min_size=1, max_size=6)
HEADINGS = st.sampled_from(["", "source,target\n", "qubit 1,qubit 2\n", "Chip 7, edges\nq1,q2\n"])


@given(EDGES, HEADINGS, st.sampled_from(["{}", "{:.18e}", "{:.1f}"]), st.sampled_from(",; \t"))
def test_an_edge_list_in_any_spelling(path, edges, heading, spelling, delimiter):
    path.write_text(heading + "\n".join(delimiter.join(map(spelling.format, e)) for e in edges))
    assert read_edges(str(path)) == edges


@given(EDGES, st.integers(0, 5), st.integers(0, 1), DAMAGE | st.sampled_from(["1.5", "-1", "x"]))
def test_no_damaged_edge_is_skipped(path, edges, row, column, damage):
    rows = [list(map(str, edge)) for edge in edges]
    rows[row % len(rows)][column] = damage
    path.write_text("\n".join(map(",".join, rows)))
    with pytest.raises(ValueError, match=rf"(line|entry) {row % len(rows) + 1}"):
        read_edges(str(path))


def test_edges_from_pandas_and_from_a_cut_json_file(path):
    path.write_text(",0,1\n0,4,5\n1,5,6\n")
    assert read_edges(str(path)) == [(4, 5), (5, 6)]
    path.write_text("[[0, 1],\n [1, 2],\n [2, 3")
    with pytest.raises(ValueError, match="cut"):
        read_edges(str(path))
