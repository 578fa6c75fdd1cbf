"""The fastest peer that we know: GRAPE on the paper's chain, written by hand in JAX.

It is matrix-free, compiled, in double precision and has exact gradients: a Chebyshev series, its
adjoint, and Gauss-Legendre quadrature. SciPy's L-BFGS-B starts over the whole range of amplitudes.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import qutip_igrape as ig
from tests import reference

from .problems import GOAL
from .runs import TIME_LIMIT, Run

jax.config.update("jax_enable_x64", True)
HELD_SLOTS, _DT, _NODES, _SERIES_ERROR = 20, 0.05, 15, 1e-8
_STEP = HELD_SLOTS * _DT


class JaxGrape:
    """Building it compiles; calling it is what the benchmark times."""

    def __init__(self, n: int, slots: int) -> None:
        system, self._target = ig.devices.transmon_chain(n, levels=2), ig.targets.ghz(n)
        self._drift, self._controls = sum(system.couplers, system.drift), system.controls
        self._initial, self._bound = ig.targets.dicke(n, 0), float(system.amp_ubound[0])
        self._shape = slots // HELD_SLOTS, n, 2
        cost_and_slope = self._cost_and_slope(n)
        self.evaluate = jax.jit(cost_and_slope).lower(np.zeros(self._shape)).compile()

    def _cost_and_slope(self, n: int) -> Callable[[Any], Any]:
        # Every term joins basis state i to i ^ mask, so a mask's coefficients are one vector.
        states, bits = np.arange(2**n), [2 ** (n - 1 - site) for site in range(n)]
        static_masks = [0, *(3 * bit for bit in bits[1:])]
        partners = states ^ np.array([*bits, *static_masks])[:, None]
        drift = self._drift.full().real
        drift -= np.eye(2**n) * drift.trace() / 2**n
        static = drift[states, partners[n:]]
        y_signs = np.array(
            [y.full()[states, partners[k]].imag for k, y in enumerate(self._controls[1::2])]
        )
        shifts = abs(static[0, 0] - static[0, bits]) / 2
        radius = np.hypot(shifts, np.sqrt(2) * self._bound).sum() + static[1:].max(axis=1).sum()

        orders = np.arange(1000)
        needed = orders[abs(special.jv(orders, radius * _STEP)) > _SERIES_ERROR].max() + 1
        nodes, weights = special.roots_sh_legendre(_NODES)

        def coefficients(times: np.ndarray) -> np.ndarray:
            bessel = special.jv(orders[:needed], radius * _STEP * times[:, None])
            return np.where(orders[:needed], 2, 1) * (-1j) ** orders[:needed] * bessel

        later, earlier = coefficients(np.r_[nodes, 1]), coefficients(np.r_[nodes - 1, -1])

        def polynomials(amps: Any, ket: Any) -> Any:
            drives = amps[:, 0, None] + 1j * amps[:, 1, None] * y_signs
            doubled = 2 / radius * jnp.concatenate([drives, static])

            def next_order(last_two: Any, _: None) -> Any:
                term = jnp.sum(doubled * last_two[1][partners], axis=0) - last_two[0]
                return (last_two[1], term), term

            linear = 0.5 * jnp.sum(doubled * ket[partners], axis=0)
            _, higher = jax.lax.scan(next_order, (ket, linear), length=needed - 2)
            return jnp.concatenate([ket[None], linear[None], higher])

        def advance(ket: Any, amps: Any) -> Any:
            inside = later @ polynomials(amps, ket)
            return inside[-1], inside[:-1]

        def retreat(costate: Any, amps_and_kets: Any) -> Any:
            inside = earlier @ polynomials(amps_and_kets[0], costate)
            bras = 2 * _STEP * weights * inside[:-1].conj().T
            means = jnp.sum(bras * amps_and_kets[1].T[partners[:n]], axis=2)
            return inside[-1], jnp.stack([means.imag.sum(1), (y_signs * means.real).sum(1)], 1)

        initial, target = (ket.full().ravel() for ket in (self._initial, self._target))

        def cost_and_slope(amps: Any) -> Any:
            final, kets = jax.lax.scan(advance, initial, amps)
            overlap = target.conj() @ final
            _, slope = jax.lax.scan(retreat, -overlap * target, (amps, kets), reverse=True)
            return 1 - abs(overlap) ** 2, slope

        return cost_and_slope

    def __call__(self, seed: int) -> Run:
        def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
            cost, slope = self.evaluate(flat.reshape(self._shape))
            return float(cost), np.ravel(np.asarray(slope))

        def watch(intermediate_result: optimize.OptimizeResult) -> None:
            if intermediate_result.fun <= GOAL or time.perf_counter() - began > TIME_LIMIT:
                raise StopIteration

        start = np.random.default_rng(seed).uniform(-self._bound, self._bound, self._shape).ravel()
        settings = {"callback": watch, "options": {"ftol": 0, "gtol": 0}, "method": "L-BFGS-B"}
        bounds, began = optimize.Bounds(-self._bound, self._bound), time.perf_counter()
        found = optimize.minimize(objective, start, jac=True, bounds=bounds, **settings)
        seconds, amps = time.perf_counter() - began, found.x.reshape(self._shape[0], -1)
        final = reference.play(self._drift, self._controls, amps, _STEP, self._initial)
        return Run(seconds, abs(np.vdot(self._target.full(), final)) ** 2 > 1 - GOAL - 1e-6)
