"""Our pulses as a processor of qutip-qip. This module needs the extra ``qip``."""

from typing import Any, Unpack

import numpy as np
import qutip

try:
    from qutip_qip.device import Processor
except ImportError:
    raise ImportError(
        "qutip_igrape.qip needs qutip-qip: install the 'qip' extra, or `pip install qutip-qip`."
    ) from None

from ._api.forms import CircuitLike
from ._api.keywords import Keywords
from ._api.optimize import IGrapeOptimizer
from ._circuits.reading import read_circuit
from ._circuits.routing import edges_of, routed, swaps_back
from ._inputs.convert import as_qobj, read_any_state
from ._inputs.system import ControlSystem, model_of
from ._model import terms as _terms
from ._model.dressing import eigenbasis
from ._model.gates import Gate
from ._model.model import Model
from ._model.part import Parts
from ._results.result import Result
from ._runtime import files

__all__ = ["IGrapeProcessor"]


class IGrapeProcessor(Processor):
    """A ``qutip_qip.device.Processor`` whose pulses come from `optimize_circuit`.

    Each qubit ends on the site on which it began, so a routed circuit gets further swaps.
    The keywords are those of `optimize_circuit`.

    Examples
    --------
    >>> processor = IGrapeProcessor(ig.devices.transmon_chain(3, levels=2))
    >>> processor.load_circuit(circuit)
    >>> final = processor.run_state(qutip.basis([2, 2, 2], [0, 0, 0])).states[-1]
    """

    result: Result | None = None  #: of the last circuit that was loaded

    def __init__(
        self,
        system: ControlSystem,
        library: files.PathLike | None = None,
        strategy: str = "auto",
        **keywords: Unpack[Keywords],
    ) -> None:
        model = model_of(system)
        if model.modulations or model.nonlinear or model.jumps or model.ancillas:
            raise ValueError(
                "system has ancillas, losses in its drift, or terms that are nonlinear or depend "
                "on time, and a Processor holds none of those. Use optimize_circuit."
            )
        if keywords.get("free_phases"):
            raise ValueError("a Processor cannot apply free phases. Leave free_phases out.")
        super().__init__(len(model.dims), list(model.dims))
        self._system = model
        self._library = library
        self._optimizer = IGrapeOptimizer(system, None, strategy, **keywords)
        for sites, matrix in model.drift.items():
            if sites:
                self.add_drift(*_on_its_sites({sites: matrix}, model))
        names = model.device.control_names or [f"u{a}" for a in range(len(model.controls))]
        self._labels = [*names, *(f"coupler {c}" for c in range(len(model.couplers)))]
        for label, terms in zip(self._labels, (*model.controls, *model.couplers)):
            self.add_control(*_on_its_sites(terms, model), label=label)

    def load_circuit(self, qc: CircuitLike) -> tuple[np.ndarray, np.ndarray]:
        """Design the pulse, and return its times and its amplitudes [control, step].

        It raises if the pulse misses its goal; `result` then says why.
        """
        model = self._system
        edges = edges_of(Parts(model))
        gates, ends = routed(read_circuit(qc, len(model.dims)), model.sites, edges, 2)
        gates += swaps_back(ends, model.sites, edges) if ends != model.sites else []
        listed = [(gate.matrix, gate.sites) for gate in gates if isinstance(gate, Gate)]
        self.clear_pulses()
        self.result = result = self._optimizer.run_circuit(listed, None, self._library)
        if not result.goal_achieved:
            raise RuntimeError(
                f"{result.termination_reason} The pulse is in this processor's result."
            )
        amps = np.hstack([result.seen.amps, result.seen.coupler_amps]).T
        self.set_coeffs(dict(zip(self._labels, amps)))
        self.set_tlist(np.array(result.seen.time))
        return result.seen.time, amps

    def run_state(self, init_state: qutip.Qobj | None = None, *args: Any, **keywords: Any) -> Any:
        """As in qutip-qip. The states are in the system's basis, and may be of qubits alone."""
        if init_state is None or keywords.get("analytical"):
            return super().run_state(init_state, *args, **keywords)
        model = self._system
        state = as_qobj(read_any_state("init_state", init_state, model.dims))
        if self._optimizer._options.basis == "bare":
            return super().run_state(state, *args, **keywords)
        vectors = eigenbasis(_terms.embed(model.idle, model.dims).toarray())[1]
        frame = qutip.Qobj(vectors, dims=[list(model.dims)] * 2)
        if keywords.get("e_ops"):
            keywords["e_ops"] = [_turned(own, frame) for own in keywords["e_ops"]]
        solved = super().run_state(_turned(state, frame), *args, **keywords)
        solved.states[:] = [_turned(own, frame.dag()) for own in solved.states]
        return solved


def _turned(state: qutip.Qobj, frame: qutip.Qobj) -> qutip.Qobj:
    return frame * state if state.isket else frame * state * frame.dag()


def _on_its_sites(terms: _terms.Terms, model: Model) -> tuple[qutip.Qobj, list[int]]:
    sites = sorted(_terms.support(terms)) or [0]
    matrix = _terms.on_support(terms, model.dims, sites).toarray()
    return qutip.Qobj(matrix, dims=[[model.dims[site] for site in sites]] * 2), sites
