"""The requirements on a pulse that no plan made: a circuit's, or one from elsewhere."""

from .._states.network import Bond
from .._strategies.plan import Leg, Plan, Resumed, Window
from .plan_kinds import ForwardPlan
from .problem import Problem
from .task import Task


class Unplanned(Problem):
    """It can be judged, but not searched. `strategy` and `reason` say where its pulse is from."""

    def __init__(
        self, task: Task, strategy: str, reason: str, bonds: tuple[Bond, ...] | None = None
    ) -> None:
        self._bonds = bonds  # if its pieces are those of a sweep
        self._origin = strategy, reason
        super().__init__(task)

    def _plan_on_ket_or_chain(self, resumed: Resumed | None) -> None:
        whole = Window(self.sites, self.sites)
        leg = Leg(self.initial, [(whole,)], backwards=False, bonds=self._bonds)  # type: ignore[arg-type]
        self.plan = Plan(*self._origin, (leg,), None)
        self.kind = ForwardPlan()
