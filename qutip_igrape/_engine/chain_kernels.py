"""The compiled loops of `chain.py`, on a matrix product state whose bonds all have one size.

A row of a matrix is its real parts and then its imaginary parts, each padded to whole vectors. A
site's tensor has the rows [left, level], and its right bond along them. At each end of the chain
only index 0 is used. The *mirror image* of a state has its sites in reverse, each with left and
right exchanged, so one routine sweeps both ways.
"""

from typing import NamedTuple

import numpy as np

from .jit import helper, kernel
from .simd import LANES, Vector, fma, load, splat, store, total

_TINY = 1e-280


class Form(NamedTuple):
    sites: int
    levels: int
    bond: int
    width: int  # the bond, padded to whole vectors
    row: int  # doubles in a row,
    matrix: int  # in a matrix between two bonds,
    tensor: int  # and in a site's tensor


class Scratch(NamedTuple):
    """A *link* is an index of the operator's bond."""

    sketches: np.ndarray  # [site, link, matrix]: ``<old|operator|old>`` on the sites before it
    carry: np.ndarray  # [link, matrix]: ``<new|operator|old>`` on the sites that are done
    opened: np.ndarray  # [link, tensor]
    mixed: np.ndarray  # [link, tensor]
    columns: np.ndarray  # [tensor]


@helper
def _plus_product(
    sums: tuple[Vector, Vector], left: np.ndarray, at: int, width: int, real: Vector, imag: Vector
) -> tuple[Vector, Vector]:
    """``sums + left[at] * (real + 1j * imag)``."""
    own_real = splat(left[np.uintp(at)])
    own_imag = splat(left[np.uintp(at + width)])
    sum_real = fma(own_imag, splat(0.0) - imag, fma(own_real, real, sums[0]))
    return sum_real, fma(own_imag, real, fma(own_real, imag, sums[1]))


@helper
def _put(out: np.ndarray, at: int, width: int, sums: tuple[Vector, Vector], adds: bool) -> None:
    real, imag = sums
    if adds:
        real = real + load(out, at)
        imag = imag + load(out, at + width)
    store(out, at, real)
    store(out, at + width, imag)


@helper
def _multiply(
    left: np.ndarray,
    right: np.ndarray,
    out: np.ndarray,
    steps: tuple[int, int, int, int],
    sizes: tuple[int, int, int],
    conjugates: bool,
    adds: bool,
) -> None:
    """``out = left @ right``; with the conjugate of `right`, and added to `out`, if so told.

    `steps` are from one row of `left` to the next, from one of its columns to the next, and the
    same for the rows of `right` and of `out`. `sizes` are the rows, the inner size and the width.
    """
    left_row, left_column, right_row, out_row = steps
    rows, inner, width = sizes
    zero = (splat(0.0), splat(0.0))
    sign = splat(-1.0 if conjugates else 1.0)
    for column in range(0, width, LANES):
        for row in range(0, rows - 3, 4):  # four at a time fill the CPU's pipelines
            first = second = third = fourth = zero
            for k in range(inner):
                real = load(right, k * right_row + column)
                imag = sign * load(right, k * right_row + column + width)
                at = row * left_row + k * left_column
                first = _plus_product(first, left, at, width, real, imag)
                second = _plus_product(second, left, at + left_row, width, real, imag)
                third = _plus_product(third, left, at + 2 * left_row, width, real, imag)
                fourth = _plus_product(fourth, left, at + 3 * left_row, width, real, imag)
            at = row * out_row + column
            _put(out, at, width, first, adds)
            _put(out, at + out_row, width, second, adds)
            _put(out, at + 2 * out_row, width, third, adds)
            _put(out, at + 3 * out_row, width, fourth, adds)
        for row in range(rows - rows % 4, rows):
            first = zero
            for k in range(inner):
                real = load(right, k * right_row + column)
                imag = sign * load(right, k * right_row + column + width)
                at = row * left_row + k * left_column
                first = _plus_product(first, left, at, width, real, imag)
            _put(out, row * out_row + column, width, first, adds)


@helper
def _clear(array: np.ndarray, size: int) -> None:
    for at in range(0, size, LANES):
        store(array, at, splat(0.0))


@helper
def _copy(source: np.ndarray, out: np.ndarray, size: int) -> None:
    for at in range(0, size, LANES):
        store(out, at, load(source, at))


@helper
def _add_level(form: Form, factor: complex, source: np.ndarray, out: np.ndarray) -> None:
    """``out += factor * source``, on the rows of one level."""
    factor_real = splat(factor.real)
    factor_imag = splat(factor.imag)
    minus_imag = splat(-factor.imag)
    step = form.levels * form.row
    for column in range(0, form.width, LANES):
        for left in range(form.bond):
            at = left * step + column
            real = load(source, at)
            imag = load(source, at + form.width)
            store(out, at, fma(factor_real, real, fma(minus_imag, imag, load(out, at))))
            at += form.width
            store(out, at, fma(factor_real, imag, fma(factor_imag, real, load(out, at))))


@kernel
def _open(
    form: Form, scratch: Scratch, carry: np.ndarray, tensor: np.ndarray, operator: np.ndarray
) -> None:
    """``mixed[b][y, s] = sum(operator[a, s, t, b] * carry[a][x, y] * tensor[x, t])``."""
    links_in, _, _, links_out = operator.shape
    step = form.levels * form.row
    for link in range(links_in):
        for level in range(form.levels):
            _multiply(
                carry[link * form.matrix :],
                tensor[level * form.row :],
                scratch.opened[link * form.tensor + level * form.row :],
                (1, form.row, step, step),
                (form.bond, form.bond, form.width),
                False,
                False,
            )
    _clear(scratch.mixed, links_out * form.tensor)
    for link in range(links_in):
        for level in range(form.levels):
            for old_level in range(form.levels):
                source = scratch.opened[link * form.tensor + old_level * form.row :]
                for next_link in range(links_out):
                    factor = operator[link, level, old_level, next_link]
                    if factor != 0:
                        out = scratch.mixed[next_link * form.tensor + level * form.row :]
                        _add_level(form, factor, source, out)


@kernel
def _close(form: Form, mixed: np.ndarray, links: int, bra: np.ndarray, carry: np.ndarray) -> None:
    """``carry[link] = mixed[link].T @ conj(bra)``."""
    for link in range(links):
        _multiply(
            mixed[link * form.tensor :],
            bra,
            carry[link * form.matrix :],
            (1, form.row, form.row, form.row),
            (form.bond, form.bond * form.levels, form.width),
            True,
            False,
        )


@helper
def _reflect(form: Form, normals: np.ndarray, column: int, matrix: np.ndarray, first: int) -> None:
    """``matrix -= v (v^+ matrix)`` from its column `first` on, for that column v of `normals`."""
    rows = form.bond * form.levels
    width = form.width
    for block in range(first - first % LANES, width, LANES):
        rr = ii = ri = ir = splat(0.0)
        for row in range(column, rows):
            real = splat(normals[np.uintp(row * form.row + column)])
            imag = splat(normals[np.uintp(row * form.row + column + width)])
            at = row * form.row + block
            rr = fma(real, load(matrix, at), rr)
            ii = fma(imag, load(matrix, at + width), ii)
            ri = fma(real, load(matrix, at + width), ri)
            ir = fma(imag, load(matrix, at), ir)
        minus_real = splat(0.0) - (rr + ii)
        minus_imag = ir - ri
        for row in range(column, rows):
            at = row * form.row + block
            sums = (load(matrix, at), load(matrix, at + width))
            sums = _plus_product(
                sums, normals, row * form.row + column, width, minus_real, minus_imag
            )
            _put(matrix, at, width, sums, False)


@kernel
def _orthonormalise(form: Form, columns: np.ndarray, normals: np.ndarray, out: np.ndarray) -> None:
    """The Q of Householder's QR, which is an isometry even where `columns` lack rank."""
    rows = form.bond * form.levels
    width = form.width
    for column in range(form.bond):
        squares = 0.0
        for row in range(column, rows):
            at = row * form.row + column
            squares += columns[np.uintp(at)] ** 2 + columns[np.uintp(at + width)] ** 2
        top = column * form.row + column
        size = np.hypot(columns[top], columns[top + width])
        norm = np.sqrt(squares)
        scale = 1 / np.sqrt(norm * (norm + size)) if squares > _TINY else 0.0
        for row in range(column, rows):
            at = row * form.row + column
            normals[np.uintp(at)] = scale * columns[np.uintp(at)]
            normals[np.uintp(at + width)] = scale * columns[np.uintp(at + width)]
        has_phase = size > _TINY
        normals[top] += scale * norm * (columns[top] / size if has_phase else 1.0)
        normals[top + width] += scale * norm * (columns[top + width] / size if has_phase else 0.0)
        _reflect(form, normals, column, columns, column + 1)
    _clear(out, form.tensor)
    for column in range(form.bond - 1, -1, -1):
        out[column * form.row + column] = 1.0
        _reflect(form, normals, column, out, column)


@helper
def _normalise(array: np.ndarray, size: int) -> None:
    squares = splat(0.0)
    for at in range(0, size, LANES):
        squares = fma(load(array, at), load(array, at), squares)
    scale = splat(1 / np.sqrt(total(squares) + _TINY))
    for at in range(0, size, LANES):
        store(array, at, scale * load(array, at))


@kernel
def mirror(form: Form, state: np.ndarray, image: np.ndarray) -> None:
    step = form.levels * form.row
    for site in range(form.sites):
        for level in range(form.levels):
            source = site * form.tensor + level * form.row
            out = (form.sites - 1 - site) * form.tensor + level * form.row
            for left in range(form.bond):
                for right in range(form.bond):
                    old = np.uintp(source + left * step + right)
                    new = np.uintp(out + right * step + left)
                    image[new] = state[old]
                    image[new + np.uintp(form.width)] = state[old + np.uintp(form.width)]


@kernel
def sweep(
    form: Form,
    scratch: Scratch,
    operator: np.ndarray,
    mirrored_operator: np.ndarray,
    links: np.ndarray,
    state: np.ndarray,
    image: np.ndarray,
) -> None:
    """Apply an operator [site, link, level, level, link] to a left-canonical state.

    The product is projected on new isometries, from the last site to the first. Each spans what
    the product gives on the old state's own isometries, which is one step of a subspace iteration.
    `state` ends as the mirror image of the result, which is left-canonical in its turn, and `image`
    as the result. It is normalised.
    """
    count = form.sites
    stride = operator.shape[1] * form.matrix
    _clear(scratch.sketches, form.matrix)
    scratch.sketches[0] = 1.0
    for site in range(count - 1):
        tensor = state[site * form.tensor :]
        own = operator[site, : links[site], :, :, : links[site + 1]]
        _open(form, scratch, scratch.sketches[site * stride :], tensor, own)
        sketch = scratch.sketches[(site + 1) * stride :]
        _close(form, scratch.mixed, links[site + 1], tensor, sketch)
        _normalise(sketch, links[site + 1] * form.matrix)
    _clear(scratch.carry, form.matrix)
    scratch.carry[0] = 1.0
    for place in range(count):
        site = count - 1 - place
        own = mirrored_operator[place, : links[site + 1], :, :, : links[site]]
        _open(form, scratch, scratch.carry, image[place * form.tensor :], own)
        for link in range(links[site]):
            _multiply(
                scratch.mixed[link * form.tensor :],
                scratch.sketches[site * stride + link * form.matrix :],
                scratch.columns,
                (form.row, 1, form.row, form.row),
                (form.bond * form.levels, form.bond, form.width),
                False,
                link > 0,
            )
        isometry = state[place * form.tensor :]
        _orthonormalise(form, scratch.columns, scratch.opened, isometry)
        _close(form, scratch.mixed, links[site], isometry, scratch.carry)
    mirror(form, state, image)


@kernel
def _turn(
    form: Form, spare: np.ndarray, unitaries: np.ndarray, kinds: np.ndarray, state: np.ndarray
) -> None:
    """Apply ``unitaries[kinds[site]]`` to each site."""
    for site in range(form.sites):
        tensor = state[site * form.tensor :]
        _copy(tensor, spare, form.tensor)
        _clear(tensor, form.tensor)
        for level in range(form.levels):
            for old in range(form.levels):
                factor = unitaries[kinds[site], level, old]
                _add_level(form, factor, spare[old * form.row :], tensor[level * form.row :])


class Route(NamedTuple):
    """A turn, a sweep, a turn, and so on. The sweeps take the two operators in turn."""

    turns: np.ndarray  # [step, kind, level, level]
    kinds: np.ndarray  # [is mirrored, site]
    operators: np.ndarray  # [which, is mirrored, site, link, level, level, link]
    links: np.ndarray  # [which, is mirrored, bond]: how many of them are in use
    is_forwards: bool


@kernel
def travel(
    form: Form,
    scratch: Scratch,
    route: Route,
    state: np.ndarray,
    image: np.ndarray,
    is_mirrored: int,
    path: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """Take these steps.

    Unless it is empty, `path` gets the state at each turn: forwards after it, and backwards
    before it and as its mirror image.
    """
    size = form.sites * form.tensor
    for step in range(first, stop):
        if len(path) and not route.is_forwards:
            _copy(state if is_mirrored else image, path[step * size :], size)
        _turn(form, scratch.columns, route.turns[step], route.kinds[is_mirrored], state)
        _turn(form, scratch.columns, route.turns[step], route.kinds[1 - is_mirrored], image)
        if len(path) and route.is_forwards:
            _copy(image if is_mirrored else state, path[step * size :], size)
        if step < len(route.turns) - 1:
            pair = route.operators[step % 2]
            links = route.links[step % 2, is_mirrored]
            sweep(form, scratch, pair[is_mirrored], pair[1 - is_mirrored], links, state, image)
            is_mirrored = 1 - is_mirrored


@kernel
def _open_all(
    form: Form, first: np.ndarray, second: np.ndarray, carry: np.ndarray, opened: np.ndarray
) -> None:
    """Each tensor of `first`, contracted with all to its right and with the conjugate of
    `second` there. That is a mirror image."""
    step = form.levels * form.row
    _clear(carry, form.matrix)
    carry[0] = 1.0
    for site in range(form.sites - 1, -1, -1):
        out = opened[site * form.tensor :]
        sizes = (form.bond * form.levels, form.bond, form.width)
        steps = (form.row, 1, form.row, form.row)
        _multiply(first[site * form.tensor :], carry, out, steps, sizes, False, False)
        for level in range(form.levels):
            _multiply(
                out[level * form.row :],
                second[(form.sites - 1 - site) * form.tensor + level * form.row :],
                carry,
                (step, 1, step, form.row),
                (form.bond, form.bond, form.width),
                True,
                level > 0,
            )


@kernel
def transitions(
    form: Form,
    ket: np.ndarray,
    mirrored_bra: np.ndarray,
    kinds: np.ndarray,
    work: np.ndarray,
    elements: np.ndarray,
) -> complex:
    """``<bra|ket>``. To `elements` [kind, i, j], each site adds ``<bra| (|i><j|) |ket>`` over that.

    `work` holds two states and a matrix.
    """
    size = form.sites * form.tensor
    carry = work[2 * size :]
    _open_all(form, mirrored_bra, ket, carry, work[size:])
    _open_all(form, ket, mirrored_bra, carry, work)
    overlap = complex(carry[0], carry[form.width])
    if abs(overlap) < 1e-150:
        return overlap
    step = form.levels * form.row
    width = np.uintp(form.width)
    for site in range(form.sites):
        for i in range(form.levels):
            bra = size + (form.sites - 1 - site) * form.tensor + i * form.row
            for j in range(form.levels):
                rr = ii = ri = ir = 0.0
                for left in range(form.bond):
                    for right in range(form.bond):
                        own = np.uintp(site * form.tensor + j * form.row + left * step + right)
                        other = np.uintp(bra + right * step + left)
                        rr += work[other] * work[own]
                        ii += work[other + width] * work[own + width]
                        ri += work[other] * work[own + width]
                        ir += work[other + width] * work[own]
                elements[kinds[site], i, j] += complex(rr + ii, ri - ir) / overlap
    return overlap


@kernel
def all_transitions(
    form: Form,
    kets: np.ndarray,
    bras: np.ndarray,
    kinds: np.ndarray,
    work: np.ndarray,
    elements: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """At these steps of two paths, of which that of the `bras` ran backwards."""
    size = form.sites * form.tensor
    for step in range(first, stop):
        bra = bras[(len(elements) - 1 - step) * size :]
        transitions(form, kets[step * size :], bra, kinds, work, elements[step])
