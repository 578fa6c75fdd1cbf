import numpy as np
import pytest
import qutip

import qutip_igrape as ig
import reference
from systems import chain, ghz, solved


def lindblad(result, c_ops):
    return reference.relaxed(result, c_ops).full()


def test_without_relaxation_it_is_the_result(chain_result):
    assert ig.simulate(chain_result, []).fidelity == pytest.approx(chain_result.fidelity, abs=1e-6)


def test_spins_relax_at_their_t1_and_t2():
    system = ig.devices.nmr_system([0], {}, ["1H"], t1=2e-3, t2=1e-3)
    result = solved(system, qutip.Qobj([1, 1]).unit(), num_tslots=100)
    flips = [np.sqrt(1 / 4e-3) * op for op in (qutip.sigmap(), qutip.sigmam())]
    expected = lindblad(result, [*flips, np.sqrt((1e3 - 250) / 2) * qutip.sigmaz()])
    np.testing.assert_allclose(ig.simulate(result).state.full(), expected, atol=1e-6)
    pseudo_pure = ig.simulate(result, polarization=1e-5)
    np.testing.assert_allclose(
        (pseudo_pure.state.full() - (1 - 1e-5) * np.eye(2) / 2) / 1e-5, expected, atol=1e-4
    )
    assert pseudo_pure.fidelity == pytest.approx(expected.sum().real / 2, abs=1e-6)


def test_transmons_decay_and_leak():
    result = solved(chain(1, levels=3), qutip.basis(3, 1), fid_err_targ=0.02)
    c_ops = [qutip.destroy(3) / np.sqrt(40.1e3), np.sqrt(2 / 7.9e3 - 1 / 40.1e3) * qutip.num(3)]
    np.testing.assert_allclose(ig.simulate(result).state.full(), lindblad(result, c_ops), atol=1e-7)
    heating = [0.3 * qutip.create(3)]
    assert ig.simulate(result, heating).leakage == pytest.approx(
        lindblad(result, heating)[2, 2].real, abs=1e-6
    )


def test_the_papers_ghz_spectrum(nmr_result):
    experiment = ig.simulate(nmr_result)
    assert 0.97 < experiment.fidelity < nmr_result.fidelity - 0.005
    frequencies, signal = experiment.spectrum("13C")
    half_splitting = (-297.71 - 275.56 + 39.17) / 2
    assert frequencies[signal.real.argmax()] == pytest.approx(15479.88 + half_splitting, abs=0.05)
    assert frequencies[signal.real.argmin()] == pytest.approx(15479.88 - half_splitting, abs=0.05)
    assert signal.real.max() == pytest.approx(0.5 * 2 * 1.22, rel=0.1)  # area 1/2, height 2 T2


def test_bad_arguments(chain_result):
    with pytest.raises(ValueError, match=r"c_ops\[0\] has dims"):
        ig.simulate(chain_result, [qutip.sigmam()])
    with pytest.raises(ValueError, match="polarization"):
        ig.simulate(chain_result, polarization=2)
    with pytest.raises(ValueError, match="a spectrum needs"):
        ig.simulate(chain_result).spectrum("1H")
    with pytest.raises(ValueError, match="no T1 or T2"):
        ig.simulate(solved(ig.devices.nmr_system([0], {}, ["1H"]), qutip.basis(2, 1)))
    with pytest.raises(ValueError, match="up to 256"):
        ig.simulate(ig.optimize_state_igrape(chain(9), ghz(9), None, "grape", callback=bool))
