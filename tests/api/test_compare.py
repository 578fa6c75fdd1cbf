import qutip_igrape as ig
from systems import chain, ghz, qubits


def test_all_methods_reach_the_goal():
    comparison = ig.compare(chain(2), ghz(2), seeds=2)
    assert list(comparison.contenders) == ["bisect", "freeze", "sweep", "grape", "stock"]
    for name in ("bisect", "grape", "stock"):
        assert comparison.contenders[name].successes == (True, True)
        assert min(comparison.contenders[name].fidelities) >= 0.997
    stock = comparison.contenders["stock"]
    assert stock.num_tslots < comparison.num_tslots / 2 and min(stock.iterations) > 1
    ran = [entry for entry in comparison.contenders.values() if not entry.skipped]
    assert str(comparison).count(" 2/2 ") == comparison._repr_html_().count(">2/2<") == len(ran)
    drawn = [line.get_xdata()[0] for line in comparison.plot().axes[0].lines]
    assert drawn == [seconds for entry in ran for seconds in entry.wall_times]


def test_the_default_duration_leaves_each_strategy_time_enough():
    found = ig.compare(chain(3), ghz(3), methods=["bisect", "freeze", "grape"], seeds=3).contenders
    assert [entry.successes for entry in found.values()] == [(True,) * 3] * 3


def test_what_cannot_run_is_skipped_with_the_reason():
    contenders = ig.compare(chain(40), ghz(40, mps=True), seeds=1).contenders
    assert contenders["sweep"].successes == (True,)
    assert all("GB of memory" in contenders[name].skipped for name in ("stock", "bisect", "grape"))
    whole = ig.compare(qubits(2, always_on=True), ghz(2), methods=["bisect"], seeds=1)
    assert "nothing can be split" in whole.contenders["bisect"].skipped


def test_a_run_that_hits_its_limit_is_a_failure():
    comparison = ig.compare(
        chain(3), ghz(3), methods=["grape", "stock"], seeds=1, max_wall_time=1e-6
    )
    assert [entry.good_times for entry in comparison.contenders.values()] == [[], []]


def test_the_papers_own_slots_and_each_history():
    chain = ig.devices.transmon_chain(3, levels=2)
    race = ig.compare(
        chain,
        ig.targets.ghz(3),
        methods=["freeze", "grape", "stock"],
        num_tslots=[300, 200, 100],
        guide=False,
        seeds=1,
    )
    assert race.num_tslots == 600
    for entry in race.contenders.values():
        (history,) = entry.histories
        assert entry.successes == (True,) and history[-1] < 0.1 * history[0]
    assert len(race.plot_convergence().axes[0].lines) == 3
