"""The error budget, and the rules for a duration, each on its own."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qutip_igrape as ig
from qutip_igrape._problem.policy import POLICY
from qutip_igrape._search.budget import Budget
from qutip_igrape._search.duration import find_duration, growing, shrinking
from systems import chain, ghz


def budget(**options):
    return Budget(ig.IGrapeOptimizer(chain(6), strategy="bisect", **options)._problem("t", ghz(6)))


@pytest.mark.parametrize("spent", ["aim", "most"])
def test_the_steps_together_never_lose_more_than_the_goal(spent):
    own, lost = budget(fid_err_targ=1e-3), 0.0
    while own.ahead:
        for window, (aim, most) in zip(own.ahead[0], own.shares()):
            assert 0 < aim <= most
            cost = aim if spent == "aim" else most
            lost += cost / 2 if window.move.value == "purity" else cost
            own.charge(window, cost)
        own.slots.append(1)
    assert lost == pytest.approx(POLICY.budget_used * 1e-3)


def test_what_a_step_leaves_passes_on():
    frugal, lavish = budget(), budget()
    lavish.charge(lavish.ahead[0][0], lavish.shares()[0][0])
    for own in (frugal, lavish):
        own.slots.append(1)
    assert frugal.shares()[0][0] > 1.2 * lavish.shares()[0][0]


@given(st.integers(20, 5000))
def test_a_total_of_slots_is_shared_out_exactly(total):
    own = budget(num_tslots=total)
    while own.ahead:
        own.slots.append(own.fixed_slots())
    assert sum(own.slots) == total and min(own.slots) > 0


class Threshold:
    """Attempts whose cost is over the goal in fewer than `needed` slots."""

    policy, spent = POLICY, 0.0

    def __init__(self, needed):
        slots, drive = SimpleNamespace(least=2), SimpleNamespace(overhead=0)
        window = SimpleNamespace(sites=(0,))
        facts = {"has_carriers": False, "best_effort": False}
        self.goals = [SimpleNamespace(slots=slots, drive=drive, window=window, **facts)]
        self.needed, self.tried = needed, []

    def allowed(self, slots):
        return slots

    def may_go_on(self, slots):
        return True

    def run(self, slots, *_):
        self.tried.append(slots)
        return [SimpleNamespace(amps=np.zeros((slots, 0)), history=[0])]

    def excess(self, found):
        share = len(found[0].amps) / self.needed
        return 0.5 if share >= 1 else 300 * (1 - share) + 1.1


@given(st.integers(11, 20_000))
def test_growing_and_then_shrinking_brackets_the_shortest_duration(needed):
    attempts = Threshold(needed)
    grown = find_duration(attempts, growing(attempts, attempts.run(10), lambda: False))
    assert needed <= len(grown[0].amps) <= math.ceil(POLICY.leap * needed)
    best = find_duration(attempts, shrinking(attempts, grown, POLICY.thorough))
    assert needed <= len(best[0].amps) <= POLICY.thorough.precision * needed + 1
    assert len(attempts.tried) < 30


def test_growing_gives_up_when_it_is_told_to():
    attempts = Threshold(10**9)
    find_duration(attempts, growing(attempts, attempts.run(10), lambda: True))
    assert len(attempts.tried) == 3
