import numpy as np
import pytest
import qutip
import scipy.linalg
from scipy import sparse

from qutip_igrape._engine.kicks import KickPropagator
from qutip_igrape._model import terms


def transmons(dims, driven):
    """With a last axis that no term touches."""
    lowering = [qutip.destroy(levels).full() for levels in dims[:-1]]
    drift = {(): sparse.coo_array([[0.3 + 0j]])}
    for site, a in enumerate(lowering):
        number = a.T @ a
        drift[site,] = sparse.coo_array((0.7 - 0.6 * site) * number - a.T @ number @ a)
    for site, (a, b) in enumerate(zip(lowering, lowering[1:])):  # noqa: RUF007
        drift[site, site + 1] = sparse.coo_array(0.02 * (np.kron(a.T, b) + np.kron(a, b.T)))
    operators = [(s, op) for s in driven for a in [lowering[s]] for op in (a + a.T, 1j * (a.T - a))]
    operators.append((driven[0], lowering[driven[0]].T @ lowering[driven[0]]))
    controls = [{(site,): sparse.coo_array(op)} for site, op in operators]
    top = np.diag(0.05 * (np.arange(dims[driven[0]]) == dims[driven[0]] - 1))
    return drift, controls, {(driven[0],): sparse.coo_array(top + 0j)}


CASES = [((4, 4, 3, 2), (0, 1)), ((3, 5, 2, 1), (1,)), ((3, 3, 3, 3), (0, 1, 2))]


def pulse(dims, count):
    rng = np.random.default_rng(0)
    ket = rng.normal(size=(*dims, 2)) @ [1, 1j]
    return (
        ket / np.linalg.norm(ket),
        rng.uniform(-0.2, 0.2, (21, count)),
        rng.choice([0.2, 0.25, 0.3], 21),
    )


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("dims", "driven"), CASES)
def test_kicks_converge_to_the_exact_propagator_in_second_order(dims, driven, sign):
    drift, controls, absorption = transmons(dims, driven)
    ket, amps, taus = pulse(dims, len(controls))
    fixed, lost, *driving = (terms.embed(t, dims).toarray() for t in (drift, absorption, *controls))
    exact = ket.ravel()
    for row, tau in zip(amps, taus):
        hamiltonian = fixed + np.tensordot(row, driving, 1)
        exact = scipy.linalg.expm(-1j * sign * tau * hamiltonian - tau * lost / 2) @ exact
    propagator, errors = KickPropagator(dims, drift, controls, absorption), []
    for propagator.density in (1.6, 6.7, 67):
        errors.append(np.linalg.norm(propagator.propagate(ket, amps, sign * taus).ravel() - exact))
    assert errors[0] < 0.05 and errors[1] < errors[0] / 5 and errors[2] < 1e-4


@pytest.mark.parametrize("density", [1.1, 7])
@pytest.mark.parametrize(("dims", "driven"), CASES)
def test_the_gradient_is_that_of_the_model(dims, driven, density):
    drift, controls, absorption = transmons(dims, driven)
    ket, amps, taus = pulse(dims, len(controls))
    propagator = KickPropagator(dims, drift, controls, absorption)
    propagator.density, costate = density, ket[::-1].conj()
    direction = np.random.default_rng(1).normal(size=amps.shape)
    ends = [propagator.propagate(ket, amps + step * direction, -taus) for step in (1e-6, -1e-6)]
    propagator.propagate(ket, amps, -taus, for_gradient=True)
    slope = np.vdot(propagator.gradient(costate), direction)
    assert slope == pytest.approx(np.vdot(costate, ends[0] - ends[1]).real / 1e-6, rel=1e-5)
