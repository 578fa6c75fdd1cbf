"""Finished steps, each named by what it is, so that any later search can go on from them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._problem.choices import Choices
from .._problem.goal import Goal
from .._problem.problem import Problem
from .._results.journal import Journal
from .._results.schema import VERSION
from .._results.step import Solution
from .._runtime.drafts import Drafts
from .._search.memory import Memory, Notes, seed_of
from .._strategies.plan import Move, Resumed, Window
from . import older_identity
from .format1 import migrate
from .identity import Identity

_HEADER = "journal"
_STAGES = "stages"
#: The first format whose identity is that of the task alone; and whose steps had extra levels.
_BY_TASK = 5
_WITH_EXTRA_LEVELS = 4


def resumed(path: Path, problem: Problem, identity: Identity) -> tuple[Problem, "Checkpoint"]:
    """The problem with a plan that starts with the file's finished steps, and the open file."""
    journal = Journal(path)
    header, *attempts = journal.read(_HEADER) or [None]
    if header is None:
        seed = seed_of(problem.options)
        journal.write(_HEADER, 0, [(tuple(identity), seed, VERSION)])
        return problem, Checkpoint(journal, seed)
    saved, seed, *later = header
    version = later[0] if later else _WITH_EXTRA_LEVELS - 1
    is_other = version >= _BY_TASK and not identity.matches(saved)
    stages = journal.read(_STAGES)
    is_other = is_other or not all(isinstance(stage, dict) for stage in stages)
    if is_other or problem.options.seed not in (None, seed):
        raise _refusal(journal)
    checkpoint = Checkpoint(journal, seed)
    if version >= _BY_TASK:
        return _after(problem, problem.choices, stages), checkpoint

    as_format3 = version < _WITH_EXTRA_LEVELS
    try:
        on_its_slots = _after(problem, problem.choices, stages[:1], with_steps=False)
    except ValueError:
        raise _refusal(journal) from None
    is_same = older_identity.belongs(on_its_slots, saved, attempts, as_format3)
    if stages and not is_same:
        is_same = older_identity.may_be_the_same(on_its_slots, saved, as_format3)
        checkpoint.is_unproven = True
    if not (is_same and older_identity.on_same_sites(problem, stages)):
        raise _refusal(journal)
    # Those steps were not smooth and had no extra levels, so the rest is planned as they were.
    choices = Choices(converge=False, smooth=False) if as_format3 else problem.choices
    checkpoint.is_outdated = as_format3
    if attempts and not stages:
        journal.write(_STAGES, 0, migrate(Problem(problem.task, choices), attempts)[0])
    return _after(problem, choices, journal.read(_STAGES)), checkpoint


def _after(
    problem: Problem, choices: Choices, stages: Sequence[dict[str, Any]], with_steps: bool = True
) -> Problem:
    if not stages:
        return problem if choices == problem.choices else Problem(problem.task, choices)
    first = stages[0]
    done = tuple(
        (
            stage["backwards"],
            tuple(Window(sites, part, Move(move)) for sites, part, move in stage["steps"]),
        )
        for stage in stages
        if with_steps and stage["strategy"] == first["strategy"]
    )
    bonds = {stage["backwards"]: stage["bonds"] for stage in reversed(stages)}
    settled = Resumed(first["strategy"], first["reason"], first["dt"], bonds, done)
    return Problem(problem.task, choices, settled)


def _refusal(journal: Journal) -> ValueError:
    return ValueError(
        f"checkpoint {journal.path} belongs to another problem: its system, states, options or "
        "seed differ. Give another path, or delete the file to start afresh. If an older release "
        "wrote it, see the changelog for the defaults that have changed."
    )


class Checkpoint(Memory):
    """The stages of the first attempt, or of one retry, in a table of the file."""

    is_unproven = False  # until its first stage is seen to solve this problem

    def __init__(self, journal: Journal, seed: int, table: str = _STAGES) -> None:
        super().__init__(seed)
        self._journal = journal
        self._table = table
        self._taken = 0

    def for_retry(self, name: str) -> "Checkpoint":
        return Checkpoint(self._journal, self.seed, f"{_STAGES}_{name}")

    def drafts(self, problem: Problem, goals: Sequence[Goal]) -> Drafts:
        table = f"{self._table} drafts"
        stage = (self._taken, problem.plan.strategy, problem.dt, *(g.window.name for g in goals))
        earlier = dict(self._journal.read(table)).get(stage, {})
        return Drafts(earlier, lambda ranked: self._journal.write(table, 0, [(stage, ranked)]))

    def recall(self, problem: Problem, goals: Sequence[Goal]) -> list[Solution] | None:
        """The next stage in the file, if it is the one that these goals make."""
        found = self._next_stage(problem, goals)
        if self.is_unproven:
            if found is None or not all(map(older_identity.has_its_cost, goals, found)):
                raise _refusal(self._journal)
            self.is_unproven = False
        return found

    def _next_stage(self, problem: Problem, goals: Sequence[Goal]) -> list[Solution] | None:
        stages = self._journal.read(self._table)
        if self._taken == len(stages):
            return None
        stage = stages[self._taken]
        names = [goal.window.name for goal in goals]
        backwards = goals[0].drive.sign < 0
        is_same_way = (stage["strategy"], stage["backwards"]) == (problem.plan.strategy, backwards)
        if not is_same_way or set(names) != stage["steps"].keys():
            return None
        found = [stage["steps"][name] for name in names]
        if not stage["finished"] and any(s.cost > goal.most for s, goal in zip(found, goals)):
            return None
        self._taken += 1
        self.notes = stage.get("notes")
        return found

    def keep(
        self,
        problem: Problem,
        goals: Sequence[Goal],
        found: list[Solution],
        notes: Notes | None = None,
    ) -> None:
        steps = {goal.window.name: solution for goal, solution in zip(goals, found)}
        plan = problem.plan
        backwards = goals[0].drive.sign < 0
        earlier = self._journal.read(self._table)[: self._taken]
        is_first = all(one["backwards"] != backwards for one in earlier)
        stage: dict[str, Any] = {
            "strategy": plan.strategy,
            "reason": plan.reason,
            "dt": problem.dt,
            "bonds": plan.legs[0 if backwards else -1].bonds if is_first else None,
        }
        stage |= {"backwards": backwards, "steps": steps, "finished": True, "notes": notes}
        # Later stages in the file started from another state.
        self._journal.write(self._table, self._taken, [stage])
        self._taken += 1
