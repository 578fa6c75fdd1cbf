import matplotlib.pyplot as plt
import numpy as np
import pytest
from qutip.core.gates import cnot

import qutip_igrape as ig
from qutip_igrape import plotting
from systems import chain, ghz


@pytest.fixture(scope="module", params=[2, 12, 40])
def result(request):
    return ig.optimize_state_igrape(chain(request.param), ghz(request.param, mps=True), seed=0)


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close("all")


@pytest.mark.parametrize(
    "plot", [plotting.pulse, plotting.pulse_spectrum, plotting.convergence, plotting.split_tree]
)
def test_plots_draw_on_the_axes_given(result, plot, ax):
    assert plot(result, ax=ax) is ax.figure
    assert ax.has_data()
    assert ax.get_xlabel()
    assert plot(result) is not ax.figure


def test_the_device_graph_shows_each_site(result, ax):
    assert plotting.device_graph(result, ax) is ax.figure
    assert len(result.system.dims) in [len(one.get_offsets()) for one in ax.collections]


def test_entanglement_rises_to_one_bit(result, ax):
    plotting.entanglement(result, ax, samples=20)
    shown = ax.collections[0].get_array() if ax.collections else [ax.lines[0].get_ydata()]
    np.testing.assert_allclose(np.array(shown)[:, [0, -1]], [[0, 1]] * len(shown), atol=0.03)
    assert ax.get_xlabel() == "time (ns)"


def test_density_matrix(result, ax):
    plotting.density_matrix(result, ax, sites=[0, 1], part="abs")
    expected = np.diag([0.5, 0, 0, 0.5])
    expected[[0, 3], [3, 0]] = 0.5 * (len(result.system.dims) == 2)
    np.testing.assert_allclose(ax.images[0].get_array(), expected, atol=0.06)


def test_robustness_and_spectrum(nmr_result, ax):
    plotting.robustness(nmr_result, ax, amp_scales=[0.9, 1])
    assert ax.lines[0].get_ydata() == pytest.approx(
        [nmr_result.fidelity_at(0.9), nmr_result.fidelity]
    )
    assert (
        plotting.robustness(nmr_result, freq_offsets=[0, 5]).axes[0].get_xlabel().endswith("(Hz)")
    )
    experiment = ig.simulate(nmr_result, [])
    assert plotting.spectrum(experiment, "19F").axes[0].get_xlabel() == "19F frequency (Hz)"
    assert plotting.density_matrix(experiment).axes[0].images[0].get_array().shape == (16, 16)


def test_populations_go_from_the_initial_state_to_the_target(chain_result, ax):
    plotting.populations(chain_result, [chain_result.initial, ghz(3)], ax)
    ends = np.array([line.get_ydata()[[0, -1]] for line in ax.lines])
    assert ends[:, 0] == pytest.approx([1, 0.5])
    assert ends[1, 1] == pytest.approx(chain_result.fidelity)


def test_a_gates_matrix(ax):
    plotting.gate_matrix(ig.optimize_gate(chain(2), cnot(), seed=0), ax)
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["00", "01", "10", "11"]
