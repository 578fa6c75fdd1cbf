import numpy as np
import pytest
import qutip
from qutip_qtrl import errors, fidcomp, optimizer, pulseoptim

import qutip_igrape as ig
import reference
from systems import chain, ghz, random_ket

SYSTEM, START, AIM = chain(3), random_ket([2] * 3, 1), random_ket([2, 2], 2)
DRIFT = sum(SYSTEM.couplers, SYSTEM.drift)


def stock(slots, time, **options):
    return pulseoptim.create_pulse_optimizer(
        DRIFT,
        SYSTEM.controls,
        START,
        ghz(3),
        slots,
        time,
        dyn_type="UNIT",
        fid_err_targ=1e-4,
        **options,
    )


def stock_on_qobjs(slots, time):
    return stock(slots, time, dyn_params={"oper_dtype": qutip.Qobj})


def ours(slots, time):
    return ig.create_pulse_optimizer(SYSTEM, START, ghz(3), slots, time, fid_err_targ=1e-4)


class Population(ig.FidCompKet):
    def cost(self, ket):
        costate = ket * np.array([0, 1])[:, None, None]
        return np.vdot(ket, costate).real, costate


COSTS = {
    "purity": (lambda d: ig.FidCompPurity(d, [0, 2]), lambda k: 1 - k.ptrace([0, 2]).purity()),
    "ground": (lambda d: ig.FidCompPartialOverlap(d, [1]), lambda k: k.ptrace(1)[1, 1].real),
    "state": (
        lambda d: ig.FidCompPartialOverlap(d, subsystem=[2, 0], state=AIM),
        lambda k: 1 - qutip.expect(k.ptrace([0, 2]), AIM.permute([1, 0])),
    ),
    "own": (Population, lambda k: k.ptrace(0)[1, 1].real),
}


def played(amps, dt):
    return qutip.Qobj(reference.play(DRIFT, SYSTEM.controls, amps, dt, START), dims=START.dims)


@pytest.mark.parametrize("create", [stock, stock_on_qobjs, ours])
@pytest.mark.parametrize("name", COSTS)
def test_value_and_gradient(create, name):
    make, expected = COSTS[name]
    dynamics = create(4, 1.0).dynamics
    dynamics.fid_computer = computer = make(dynamics)
    amps = np.random.default_rng(0).normal(size=(4, 6))
    dynamics.initialize_controls(amps)
    assert isinstance(computer, fidcomp.FidelityComputer)
    assert computer.get_fid_err() == pytest.approx(expected(played(amps, 0.25)), abs=1e-10)
    for index in [(0, 0), (1, 3), (3, 5)]:
        nudge = np.zeros_like(amps)
        nudge[index] = 1e-5
        slope = (expected(played(amps + nudge, 0.25)) - expected(played(amps - nudge, 0.25))) / 2e-5
        assert computer.get_fid_err_gradient()[index] == pytest.approx(slope, abs=1e-8)


@pytest.mark.parametrize("create", [stock, ours])
@pytest.mark.parametrize("name", COSTS)
def test_optimisation_reaches_the_goal(create, name):
    make, expected = COSTS[name]
    optim = create(16, 8.0)
    optim.dynamics.fid_computer = make(optim.dynamics)
    optim.dynamics.initialize_controls(np.random.default_rng(0).uniform(-0.3, 0.3, (16, 6)))
    result = optim.run_optimization()
    assert result.goal_achieved
    assert expected(played(result.final_amps, 0.5)) < 1.001e-4


def test_default_cost_is_the_squared_overlap_within_bounds():
    optim = ours(50, 10.0)
    assert isinstance(optim, optimizer.Optimizer)
    optim.amp_lbound, optim.amp_ubound = -1.0, [1.0] * 6
    optim.dynamics.initialize_controls(np.full((50, 6), 0.1))
    result = optim.run_optimization()
    final = played(result.final_amps, 0.2)
    assert result.fid_err == pytest.approx(1 - abs(ghz(3).overlap(final)) ** 2, abs=1e-10)
    assert result.fid_err <= 1e-4
    assert abs(result.final_amps).max() <= 1
    np.testing.assert_allclose(result.evo_full_final.full(), final.full(), atol=1e-9)


def test_limits_stop_the_run():
    optim = ig.create_pulse_optimizer(SYSTEM, START, ghz(3), 50, 10.0, max_iter=2)
    optim.dynamics.initialize_controls(np.full((50, 6), 0.1))
    result = optim.run_optimization()
    assert (result.num_iter, result.max_iter_exceeded, result.goal_achieved) == (2, True, False)


def test_bad_arguments():
    dynamics = ours(4, 1.0).dynamics
    for subsystem in ([3], [0, 0], [], [0, 1, 2]):
        with pytest.raises(ValueError, match="subsystem"):
            ig.FidCompPurity(dynamics, subsystem)
    with pytest.raises(ValueError, match="state has dims"):
        ig.FidCompPartialOverlap(dynamics, [0], AIM)
    with pytest.raises(ValueError, match="shape"):
        dynamics.initialize_controls(np.zeros((4, 5)))


def started(optim):
    np.random.seed(0)
    columns = [optim.pulse_generator.gen_pulse() for _ in range(optim.dynamics.num_ctrls)]
    optim.dynamics.initialize_controls(np.transpose(columns))
    return optim


@pytest.mark.parametrize("late", [False, True])
def test_a_new_target_is_the_one_reached(late):
    optim, other = started(ours(40, 10.0)) if late else ours(40, 10.0), ig.targets.w(3)
    optim.dynamics.target = other
    result = (optim if late else started(optim)).run_optimization()
    assert abs(other.overlap(played(result.final_amps, 0.25))) ** 2 >= 0.9999
    assert result.stats.num_fidelity_func_calls == result.num_fid_func_calls
    result.stats.report()


def test_new_slots_are_followed():
    optim = ours(4, 1.0)
    optim.dynamics.tau = np.full(40, 0.25)
    optim.pulse_generator.num_tslots = 40
    result = started(optim).run_optimization()
    assert abs(ghz(3).overlap(played(result.final_amps, 0.25))) ** 2 >= 0.9999


def test_a_cost_below_zero_is_minimised():
    class Energy(Population):
        def cost(self, ket):
            value, costate = super().cost(ket)
            return value - 2, costate

    optim = ours(20, 8.0)
    optim.dynamics.fid_computer = Energy(optim.dynamics)
    result = started(optim).run_optimization()
    assert (result.fid_err, result.goal_achieved) == (pytest.approx(-2, abs=1e-8), False)
    assert optim.termination_conditions.fid_err_targ == 1e-4


def test_bounds_that_are_all_equal():
    optim = started(ours(4, 1.0))
    optim.amp_lbound = optim.amp_ubound = 0.5
    result = optim.run_optimization()
    assert (result.final_amps == 0.5).all() and "no amplitude free" in result.termination_reason


@pytest.mark.parametrize(
    "use",
    [
        "optim.dynamics.fwd_evo",
        "optim.dynamics.prop",
        "optim.dynamics.drift_dyn_gen = DRIFT",
        "optim.dynamics.dumping = 'FULL'",
        "optim.dynamics.fid_computer = fidcomp.FidCompUnitary(optim.dynamics)",
        "optim.alg = 'CRAB'",
        "optim.bounds = [(0, 1)] * 24",
    ],
)
def test_what_is_not_served_says_so(use):
    optim = started(ours(4, 1.0))
    with pytest.raises(errors.UsageError, match=r"not available|cannot be|must be"):
        exec(use)
        optim.run_optimization()
