"""Random combinations of keywords, site orders, bounds and units, against an independent replay."""

import warnings
from itertools import pairwise

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st

import qutip_igrape as ig
import reference
from systems import random_ket

KEYWORDS = (
    "bandwidth max_magnitude amp_scales freq_offsets ensemble weights electronics free_phases "
    "c_ops master_equation penalties power_penalty subsystem initial evo_time shape"
).split()


def register(dims, order, unit, low, error=0.0):
    """Times are in `unit`, and the controls are 1 / `unit` times as strong too."""
    ladders = [qutip.destroy(levels) for levels in dims]
    drift = [
        ((0.4 * k * a.dag() * a - a.dag() ** 2 * a**2) / unit, k) for k, a in enumerate(ladders)
    ]
    drives = [
        (h, k) for k in order for a in [ladders[k]] for h in (a + a.dag(), 1j * (a - a.dag()))
    ]
    hops = [(ladders[j].dag() & ladders[k], (j, k)) for j, k in pairwise(order)]
    couplers = [((0.6 + error) / unit * (hop + hop.dag()), sites) for hop, sites in hops]
    return ig.ControlSystem.from_terms(dims, drift, drives, couplers, low / unit, 1.5 / unit)


def keywords(chosen, dims, order, unit, low, seed):
    chosen = {*chosen, "c_ops"} if "master_equation" in chosen else chosen
    count = 2 * len(dims)
    everything = {
        "bandwidth": 1 / unit,
        "max_magnitude": 1.2 / unit,
        "amp_scales": [0.99, 1.0],
        "freq_offsets": [0.0, tuple(1e-3 / unit * np.arange(len(dims))), -1e-3 / unit],
        "ensemble": [register(dims, order, unit, low, 0.01)],
        "weights": "equal",
        "electronics": ig.Electronics(0.25 * unit, [0.6, 0.3, 0.1], 2, [0.7, 0.3], 2),
        "free_phases": True,
        "c_ops": [(0.02 / unit**0.5 * qutip.destroy(dims[k]), k) for k in order[:2]],
        "master_equation": True,
        "penalties": [(1e-3 * qutip.num(dims[order[0]]), order[0])],
        "power_penalty": 1e-4 * unit,
        "subsystem": order[::-1][:2],
        "initial": random_ket(dims, seed + 1),
        "evo_time": 16 * unit,
        "shape": ig.Shape(lambda t, p: np.outer(np.cos(t / unit) + 3, p), [0.1 / unit] * count),
    }
    return {name: everything[name] for name in chosen}


def replayed(result, target, options, member=(1.0, 0.0, 0), c_ops=()):
    scale, offsets, index = (*member, 0)[:3]
    system, dims = [result.system, *options.get("ensemble", ())][index], result.system.dims
    with qutip.CoreOptions(auto_tidyup=False):
        numbers = [qutip.expand_operator(qutip.num(n), dims, k) for k, n in enumerate(dims)]
        shifts = (2 * np.pi * f * n for f, n in zip(np.broadcast_to(offsets, len(dims)), numbers))
        controls = [scale * control for control in system.controls]
        c_ops = [qutip.expand_operator(jump, dims, site) for jump, site in c_ops]
        operators = sum(shifts, system.drift), controls + system.couplers
        final = reference.relaxed(
            result, c_ops, options.get("initial"), options.get("electronics"), operators
        )
    sites = list(options.get("subsystem", range(len(dims))))
    kept = final.ptrace(sorted(sites)).permute([sorted(sites).index(site) for site in sites])
    return np.vdot(target.full(), kept.full() @ target.full()).real


def expected_refusal(options, dims, low, strategy, is_state=True):
    if low > 0 and options.keys() & {"bandwidth", "max_magnitude", "electronics"}:
        return "needs controls that can be zero"
    is_partial = list(options.get("subsystem", range(len(dims)))) != list(range(len(dims)))
    is_one_step = not is_state or is_partial or options.keys() & {"shape", "master_equation"}
    refusals = ["solved in one step"] if is_one_step and strategy not in ("auto", "grape") else []
    refusals += ["Both say what is sent"] if options.keys() >= {"shape", "bandwidth"} else []
    return "|".join(refusals)


def check(chosen, dims, order, unit, low, strategy, seed, folder):
    order = [site for site in order if site < len(dims)]
    options = keywords(chosen, dims, order, unit, low, seed)
    target = random_ket([dims[site] for site in options.get("subsystem", range(len(dims)))], seed)
    system, calls = register(dims, order, unit, low), iter(range(10**9))
    call = {"strategy": strategy, "fid_err_targ": 0.05, "callback": lambda _: next(calls) > 60}
    if refusal := expected_refusal(options, dims, low, strategy):
        with pytest.raises(ValueError, match=refusal):
            ig.optimize_state_igrape(system, target, seed=seed, **call, **options)
        assert next(calls) == 0
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = ig.optimize_state_igrape(system, target, seed=seed, **call, **options)
    followed = options.get("c_ops", ()) if "master_equation" in options else ()
    assert result.fidelity == pytest.approx(
        replayed(result, target, options, c_ops=followed), abs=1e-7
    )
    for member, fidelity in list(result.member_fidelities.items())[-2:]:
        assert fidelity == pytest.approx(
            replayed(result, target, options, member, followed), abs=1e-7
        )
    if result.noisy_fidelity is not None:
        relaxed = replayed(result, target, options, c_ops=options.get("c_ops", ()))
        assert result.noisy_fidelity == pytest.approx(relaxed, abs=1e-7)
    judge = np.mean if "weights" in options else min
    figures = [judge(list(result.member_fidelities.values()))]
    if len(result.member_fidelities) == 1:  # or else the range between them counts too
        figures += [own for own in (result.extended_fidelity, result.noisy_fidelity) if own]
        assert result.goal_achieved or min(figures) < 0.951 + sum(1 - own for own in figures[1:])
    assert min(figures) >= 0.95 or not result.goal_achieved
    assert low / unit <= result.final_amps.min() and result.final_amps.max() <= 1.5 / unit
    sizes = np.hypot(result.final_amps[:, ::2], result.final_amps[:, 1::2])
    assert sizes.max() <= options.get("max_magnitude", np.inf) * (1 + 1e-9)
    assert result.evo_time == options.get("evo_time", result.evo_time)

    result.save(folder / "result")
    loaded = ig.load_result(folder / "result")
    assert loaded.fidelity_at() == pytest.approx(result.fidelity, abs=1e-9)
    restated = loaded.options | {"shape": options.get("shape"), "callback": lambda _: True}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        again = ig.optimize_state_igrape(loaded.system, loaded.target, loaded.initial, **restated)
    assert again.fidelity == pytest.approx(
        replayed(again, target, options, c_ops=followed), abs=1e-7
    )


CASES = st.tuples(
    st.sets(st.sampled_from(KEYWORDS), max_size=6),
    st.sampled_from([[2, 2], [2, 3], [2, 2, 2], [3, 2, 2]]),
    st.permutations(range(3)),
    st.sampled_from([1.0, 1e-9, 1e6]),
    st.sampled_from([-1.5, -0.7, -1.5, 0.05]),
    st.sampled_from(["auto", "auto", "bisect", "freeze", "sweep", "grape"]),
    st.integers(0, 999),
)


@settings(max_examples=30)
@given(CASES)
def test_every_number_is_true(tmp_path_factory, case):
    check(*case, tmp_path_factory.mktemp("case"))


@pytest.mark.slow
@settings(max_examples=250)
@given(CASES)
def test_every_number_is_true_in_many_more_cases(tmp_path_factory, case):
    check(*case, tmp_path_factory.mktemp("case"))


@pytest.mark.slow
@settings(max_examples=30)
@given(
    st.sets(
        st.sampled_from([k for k in KEYWORDS if k not in ("subsystem", "initial")]), max_size=4
    ),
    st.sampled_from(["gate", "spectators", "expectation"]),
    st.sampled_from(["bare", "dressed"]),
    st.sampled_from([-1.5, -0.7, 0.05]),
    st.sampled_from(["auto", "auto", "grape", "bisect"]),
    st.integers(0, 999),
)
@pytest.mark.filterwarnings("ignore")
def test_gates_and_expectations_are_true_too(chosen, kind, basis, low, strategy, seed):
    dims, order, calls = [2, 3], [0, 1], iter(range(10**9))
    # A resting drive would dress the states, and move a site that takes no part.
    low = low if (kind, basis) == ("expectation", "bare") else min(low, -0.7)
    options = keywords(
        chosen - {"shape"} if kind == "spectators" else chosen, dims, order, 1, low, seed
    )
    system = register(dims, order, 1, low)
    if kind != "expectation" or "free_phases" not in options:
        refusal = expected_refusal(options, dims, low, strategy, is_state=False)
    else:
        refusal = (expected_refusal(options, dims, low, strategy, False) + "|free_phases").lstrip(
            "|"
        )
    call = {"strategy": strategy, "basis": basis, "seed": seed, **options}
    call["callback"] = lambda _: next(calls) > 20
    observable, gate = qutip.rand_herm(dims, seed=seed), qutip.rand_unitary(2, seed=seed)
    optimize, aim = ig.optimize_gate, (gate, [0])
    if kind == "expectation":
        optimize, aim = ig.optimize_expectation, observable
    if kind == "spectators":
        call["spectators"] = [1]
    if refusal:
        with pytest.raises(ValueError, match=refusal):
            optimize(system, aim, **call)
        return
    result = optimize(system, aim, **call)
    is_open = "master_equation" in options or kind == "expectation"
    jumps = [qutip.expand_operator(c, dims, s) for c, s in options.get("c_ops", ()) if is_open]

    def evolved(state):
        return reference.relaxed(result, jumps, state, options.get("electronics"))

    if kind == "expectation":
        assert result.expectation == pytest.approx(
            qutip.expect(observable, evolved(None)), abs=1e-7
        )
        return
    others = [qutip.basis(3, level) for level in range(2 if kind == "spectators" else 1)]
    pairs = [
        (ket & other, (gate * ket) & other)
        for ket in map(qutip.Qobj, np.eye(2))
        for other in others
    ]
    total = sum(
        (aim.dag() * evolved(ket * bra.dag()) * end) for ket, aim in pairs for bra, end in pairs
    )
    assert result.fidelity == pytest.approx(total.real / len(pairs) ** 2, abs=1e-7)
