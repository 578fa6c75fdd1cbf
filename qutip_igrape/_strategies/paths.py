"""Ways through the couplers that visit every atom."""

from itertools import pairwise

from .._model import terms as _terms
from .._model.terms import Sites
from .layout import Layout, Unsuitable

_MAX_PATH_MOVES = 200_000


def _neighbours(layout: Layout) -> list[set[int]]:
    """For each atom, those that a coupling of just the two of them reaches."""
    model, atoms = layout.model, layout.atoms
    atom_of = {site: index for index, atom in enumerate(atoms) for site in atom}
    neighbours: list[set[int]] = [set() for _ in atoms]
    for terms in (*model.couplers, *(model.controls[a] for a in layout.controls(model.sites))):
        touched = {atom_of[site] for site in _terms.support(terms)}
        if len(touched) == 2 and any(len({atom_of[s] for s in sites}) == 2 for sites in terms):
            for atom in touched:
                neighbours[atom] |= touched - {atom}
    return neighbours


def find_path(layout: Layout) -> list[Sites]:
    """A path through all atoms: their own order if possible, else by a bounded search."""
    atoms, neighbours = layout.atoms, _neighbours(layout)
    if all(index + 1 in neighbours[index] for index in range(len(atoms) - 1)):
        return atoms
    path: dict[int, None] = {}

    def untried(options: set[int]) -> list[int]:
        # Tight corners first, then the nearest number: on a grid that makes a snake.
        here = next(reversed(path), 0)
        free = {a: sum(b not in path for b in neighbours[a]) for a in options if a not in path}
        return sorted(
            free, key=lambda a: (min(free[a], 2 - bool(path)), abs(a - here)), reverse=True
        )

    stack = [untried(set(range(len(atoms))))]
    for _ in range(_MAX_PATH_MOVES if sum(len(n) < 2 for n in neighbours) <= 2 else 0):
        if stack[-1]:
            path[atom := stack[-1].pop()] = None
            if len(path) == len(atoms):
                return [atoms[index] for index in path]
            stack.append(untried(neighbours[atom]))
        elif path:
            path.popitem()
            stack.pop()
        else:
            break
    raise Unsuitable(
        "no path of switchable couplers through all sites was found. "
        "If there is one, give its sites in order as partition."
    )


def given_path(layout: Layout, partition: object) -> list[Sites]:
    count = len(layout.model.dims)
    order = partition if isinstance(partition, tuple) else ()
    if len(order) != count or set(order) != set(range(count)):
        raise ValueError(f"partition must be a flat list of all {count} sites, along the path.")
    atom_of = {site: index for index, atom in enumerate(layout.atoms) for site in atom}
    path, neighbours = list(dict.fromkeys(atom_of[site] for site in order)), _neighbours(layout)
    for a, b in pairwise(path):
        if b not in neighbours[a]:
            raise Unsuitable(
                f"partition puts sites {list(layout.atoms[b])} after {list(layout.atoms[a])}, but "
                "no coupler joins them. List the sites along a path of couplers."
            )
    return [layout.atoms[index] for index in path]
