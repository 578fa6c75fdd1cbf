"""Controls that leak onto other sites, restated as local ones behind lines with crosstalk."""

from dataclasses import replace

import numpy as np

from .electronics import Electronics
from .model import Model, norm
from .terms import Terms

#: A control leaks if its terms on other sites are at most this share of that on its own.
_MAX_LEAK = 0.25


def unmixed(model: Model) -> Model:
    """The same Hamiltonian for the same samples, in a form that can be split; or `model` itself."""
    device = model.device
    lines = device.electronics or (Electronics(device.dt) if device.dt else None)
    supports = model.control_index.supports
    if not lines or lines._filters or model.modulations or model.nonlinear or model.rest.any():
        return model
    if model.richer:
        return model
    are_sums = all(len(sites) < 2 for terms in model.controls for sites in terms)
    if len(model.dims) < 3 or not are_sums or not all(supports) or max(map(len, supports)) < 2:
        return model
    homes = [max(terms, key=lambda key: norm({key: terms[key]})) for terms in model.controls]
    local: list[Terms] = [{home: terms[home]} for home, terms in zip(homes, model.controls)]
    gains = np.eye(len(local))
    for sent, terms in enumerate(model.controls):
        for sites in terms.keys() - {homes[sent], ()}:
            seen = [control for control, home in enumerate(homes) if home == sites]
            leak = terms[sites].toarray().astype(complex).ravel().view(float)
            own = [local[a][sites].toarray().astype(complex).ravel().view(float) for a in seen]
            basis = np.reshape(own, (len(seen), len(leak))).T
            shares = np.linalg.lstsq(basis, leak, rcond=None)[0]
            is_exact = np.linalg.norm(basis @ shares - leak) <= 1e-10 * np.linalg.norm(leak)
            if not is_exact or abs(shares).max() > _MAX_LEAK:
                return model
            gains[seen, sent] = shares
    mixed = replace(lines, response=gains[None])
    return replace(model, controls=tuple(local), device=replace(device, electronics=mixed))
