from itertools import combinations

import numpy as np
import pytest
import qutip

import qutip_igrape as ig
import reference
from systems import X, Y, Z


@pytest.mark.parametrize(
    ("n", "levels", "frame"), [(3, 3, "common"), (3, 3, "resonant"), (13, 2, "common")]
)
def test_the_chain_is_the_papers_equation(n, levels, frame):
    system = ig.devices.transmon_chain(n, levels, frame, coupling=0.02, max_drive=0.05)
    drifts, drives, coupler = reference.chain_operators(n, levels, frame, 0.02)

    def lift(matrix, *sites):
        local = qutip.Qobj(matrix, dims=[[levels] * len(sites)] * 2).to("csr")
        return qutip.expand_operator(local, [levels] * n, sites)

    assert abs((system.drift - sum(map(lift, drifts, range(n)))).diag()).max() < 1e-10
    assert system.controls[2:4] == [lift(drive, 1) for drive in drives]
    assert system.couplers[1] == lift(coupler, 1, 2)
    assert system.amp_ubound == pytest.approx([2 * np.pi * 0.05] * 2 * n)


@pytest.mark.parametrize(
    "couplings", [{(1, 0): 50}, [[0, 50, 0], [50, 0, 0], [0, 0, 0]], np.diag([50, 0], -1)]
)
def test_nmr_hamiltonian(couplings):
    system = ig.devices.nmr_system([100, 400, 7], couplings, ["13C", "13C", "1H"])
    one = qutip.qeye(2)
    expected = np.pi * (-150 * (Z & one & one) + 150 * (one & Z & one) + 25 * (Z & Z & one))
    weak = ig.devices.nmr_system([100, 400, 7], couplings, ["13C", "13C", "1H"], coupling="weak")
    np.testing.assert_allclose(weak.drift.full(), expected.full(), atol=1e-9)
    expected += np.pi * 25 * ((X & X & one) + (Y & Y & one))
    np.testing.assert_allclose(system.drift.full(), expected.full(), atol=1e-9)
    assert system.controls[0] == np.pi * ((X & one & one) + (one & X & one))
    assert system.controls[3] == np.pi * (one & one & Y)


def test_bad_devices():
    with pytest.raises(ValueError, match="Did you mean 'crotonic-acid'"):
        ig.devices.nmr_sample("crotonic acid")
    with pytest.raises(ValueError, match="Make them equal"):
        ig.devices.nmr_system([0, 0], [[0, 1], [2, 0]], ["1H", "13C"])
    with pytest.raises(ValueError, match="isotopes has 1 entries"):
        ig.devices.nmr_system([0, 0], {}, ["1H"])
    with pytest.raises(ValueError, match="frame"):
        ig.devices.transmon_chain(2, frame="lab")


@pytest.mark.slow
def test_ghz_on_crotonic_acid_under_the_full_coupling():
    weak, full = (
        ig.devices.nmr_sample("crotonic-acid", coupling=kind) for kind in ("weak", "full")
    )
    z = [qutip.expand_operator(qutip.sigmaz(), [2] * 7, k) for k in range(7)]
    up = [qutip.expand_operator(qutip.sigmap(), [2] * 7, k) for k in range(7)]
    drift = weak.drift
    for a, b in [*combinations(range(4), 2), *combinations(range(4, 7), 2)]:
        quarter = (weak.drift * z[a] * z[b]).tr() / 128  # of 2 pi J
        drift = drift + 2 * quarter * (up[a] * up[b].dag() + up[b] * up[a].dag())
    result = ig.optimize_state_igrape(full, ig.targets.ghz(7), seed=0)
    reference.agrees(result, reference.fidelity(result, ig.targets.ghz(7), drift=drift))
    assert result.evo_time <= 0.03
