"""Running costs: collapse operators, penalties and power."""

import numpy as np
import pytest
import qutip

import problems
import qutip_igrape as ig
import reference
from systems import chain, ghz, solved


def relaxed_fidelity(result, c_ops, target):
    found = qutip.expect(reference.relaxed(result, c_ops), target).real
    expected = pytest.approx(found, abs=1e-8) if result.options["c_ops"] else None
    assert result.noisy_fidelity == expected
    return found


def test_a_raman_transfer_avoids_the_lossy_level(tmp_path):
    problem = problems.raman()
    c_ops, target = problem.pop("c_ops"), problem["target"]
    aware, blind = (solved(**problem, c_ops=given, evo_time=5) for given in (c_ops, None))
    assert relaxed_fidelity(aware, c_ops, target) > 0.96 > relaxed_fidelity(blind, c_ops, target)
    assert blind.noisy_fidelity is None
    assert f"{aware.noisy_fidelity:.6f}" in str(aware)
    aware.save(tmp_path / "raman")
    loaded = ig.load_result(tmp_path / "raman")
    assert loaded.noisy_fidelity == aware.noisy_fidelity == ig.simulate(loaded).fidelity


@pytest.mark.parametrize(
    "options",
    [
        *({"strategy": name} for name in ("bisect", "freeze", "sweep", "grape")),
        {"bandwidth": 0.8, "dt": 0.1},
        {"amp_scales": [0.99, 1.01]},
    ],
    ids=str,
)
@pytest.mark.slow
def test_collapse_operators_lower_the_loss(options):
    local = [(0.05 * qutip.destroy(2), site) for site in range(3)]
    c_ops = [qutip.expand_operator(op, [2] * 3, site) for op, site in local]
    aware, blind = (
        solved(chain(3), ghz(3), c_ops=given, evo_time=20, **options) for given in (local, None)
    )
    losses = [1 - relaxed_fidelity(result, c_ops, ghz(3)) for result in (aware, blind)]
    assert losses[0] < 0.9 * losses[1]


@pytest.mark.slow
def test_penalised_top_levels_make_the_cut_off_harmless():
    assert solved(**problems.fock(3, 8), extra_levels=0).extended_fidelity < 0.99
    result = solved(
        **problems.fock(3, 10), penalties=problems.top_levels(10), evo_time=600, extra_levels=0
    )
    roomy = problems.fock(3, 25)
    system, ground = roomy["system"], qutip.basis([25, 2], [0, 0])
    final = reference.play(system.drift, system.controls, result.final_amps, result.dt, ground)
    assert abs(np.vdot(roomy["target"].full(), final)) ** 2 > 0.99


def test_a_power_penalty_lowers_the_power():
    plain, weak = (solved(chain(2), ghz(2), num_tslots=200, power_penalty=p) for p in (0, 1e-3))
    assert (weak.final_amps**2).sum() < 0.5 * (plain.final_amps**2).sum()


@pytest.mark.parametrize(
    "options",
    [
        {"c_ops": "lab"},
        {"c_ops": [qutip.destroy(3)]},
        {"penalties": [(qutip.sigmaz(), 0)]},
        {"power_penalty": -1},
    ],
)
def test_bad_running_costs(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        ig.optimize_state_igrape(chain(2), ghz(2), **options)
