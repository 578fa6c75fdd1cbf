"""Finished steps, each named by what it is, so that any later search can go on from them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from .._problem.goal import Goal
from .._problem.problem import Defaults, Problem
from .._results.journal import Journal
from .._results.schema import VERSION
from .._results.step import Solution
from .._search.run import seed_of
from .._search.solver import Memory, Notes
from .._strategies.plan import Resumed, Window
from .format1 import migrate
from .identity import belongs, has_its_cost, identity_of, may_differ_by_machine, on_same_sites


class Checkpoint(Memory):
    def __init__(self, path: Path, problem: Problem) -> None:
        super().__init__(seed_of(problem))
        self._journal = journal = Journal(path)
        self._stages: list[dict[str, Any]] = []
        self._taken = 0
        self._path = path
        self._is_unproven = False  # until its first stage is seen to solve this problem
        given = problem.options.seed
        self._defaults = problem.defaults
        header, *attempts = journal.read("journal") or [None]
        if header is None:
            journal.write("journal", 0, [(identity_of(problem), self.seed, VERSION)])
            return
        self._stages = journal.read("stages")
        is_old = len(header) == 2  # from before format 4
        is_same = belongs(problem, header[0], attempts, as_format3=is_old)
        if is_old and not is_same and self._stages:
            is_same = self._is_unproven = may_differ_by_machine(problem, header[0])
        if given not in (None, header[1]) or not (is_same and on_same_sites(problem, self._stages)):
            self._refuse()
        self.seed = header[1]
        if is_old:  # its steps were not smooth and had no extra levels
            self._defaults = Defaults(converge=False, smooth=False)
            problem = problem.restated(problem.guess, self._defaults)
        if attempts and not self._stages:
            self._stages = migrate(problem, attempts)[0]
            journal.write("stages", 0, self._stages)

    def _refuse(self) -> NoReturn:
        raise ValueError(
            f"checkpoint {self._path} belongs to another problem: its system, states, options or "
            "seed differ. Give another path, or delete the file to start afresh."
        )

    def resumed(self, problem: Problem) -> Problem:
        """The problem, with a plan that starts with the finished steps."""
        if not self._stages:
            is_same = self._defaults == problem.defaults
            return problem if is_same else problem.restated(problem.guess, self._defaults)
        first = self._stages[0]
        done = tuple(
            (stage["backwards"], tuple(Window(*name) for name in stage["steps"]))
            for stage in self._stages
            if stage["strategy"] == first["strategy"]
        )
        bonds = {stage["backwards"]: stage["bonds"] for stage in reversed(self._stages)}
        resumed = Resumed(first["strategy"], first["reason"], first["dt"], bonds, done)
        return problem.restated(problem.guess, self._defaults, resumed)

    def recall(self, problem: Problem, goals: Sequence[Goal]) -> list[Solution] | None:
        """The next stage in the file, if it is the one that these goals make."""
        found = self._next_stage(problem, goals)
        if self._is_unproven:
            if found is None or not all(map(has_its_cost, goals, found)):
                self._refuse()
            self._is_unproven = False
        return found

    def _next_stage(self, problem: Problem, goals: Sequence[Goal]) -> list[Solution] | None:
        if self._taken == len(self._stages):
            return None
        stage = self._stages[self._taken]
        names = [goal.window.name for goal in goals]
        same_way = stage["strategy"] == problem.plan.strategy and stage["backwards"] == (
            goals[0].drive.sign < 0
        )
        if not same_way or set(names) != stage["steps"].keys():
            return None
        found = [stage["steps"][name] for name in names]
        if not stage["finished"] and any(s.cost > goal.most for s, goal in zip(found, goals)):
            return None
        self._taken = self._taken + 1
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
        is_first = all(one["backwards"] != backwards for one in self._stages[: self._taken])
        stage: dict[str, Any] = {
            "strategy": plan.strategy,
            "reason": plan.reason,
            "dt": problem.dt,
            "bonds": plan.legs[0 if backwards else -1].bonds if is_first else None,
        }
        stage |= {"backwards": backwards, "steps": steps, "finished": True, "notes": notes}
        # Later stages in the file started from another state.
        self._journal.write("stages", self._taken, [stage])
        self._stages[self._taken :] = [stage]
        self._taken += 1
