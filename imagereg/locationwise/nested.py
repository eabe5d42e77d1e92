"""The steps of `reml` whose work grows with the rows or the levels, in NumPy or on a device.

A nested term's *table* is its ZᵀV⁻¹[Z, the later terms' Z, X, y], as (location, effect, column,
level), where V holds the terms that have been integrated out so far.
"""

from functools import reduce
from operator import add
from typing import Any

import numpy as np

from imagereg.data.formula.variation import level_sums
from imagereg.runtime.arrays import namespace, subtract_at
from imagereg.runtime.compiling import jit


@jit(numpy=True)
def cross_products(
    shared: Any, design: Any, values: Any, weights: Any, sums: list[list[Any]]
) -> tuple[list[Any], Any]:
    """The tables under V = diag(1 / w), and the Gram matrix of the columns that are not nested.

    Args:
        shared: (column, row): the nested terms' effects, and the crossed terms' Z.
        design: (location or 1, column, row).
        values: (location, row).
        weights: (location or 1, row).
        sums: For each nested term and each of its effects, Zᵀ.
    """
    xp, tables = namespace(design, values), []

    def joined(first: Any, second: Any, axis: int) -> Any:
        number = max(len(first), len(second))
        pair = [xp.broadcast_to(own, (number, *own.shape[1:])) for own in (first, second)]
        return xp.concatenate(pair, axis=axis)

    columns, values = joined(shared[None], design, 1), values[:, None]
    left, right = (xp.sqrt(weights)[:, None] * own for own in (columns, values))
    columns, values = (weights[:, None] * own for own in (columns, values))
    for effects in sums:
        rows = [joined(level_sums(own, columns), level_sums(own, values), 1) for own in effects]
        tables.append(xp.stack(rows, axis=1))
        columns, left = columns[:, len(effects) :], left[:, len(effects) :]
    mixed = left @ right.mT
    upper, lower = joined(left @ left.mT, mixed, 2), joined(mixed.mT, right @ right.mT, 2)
    return tables, joined(upper, lower, 1)


@jit(numpy=True, static=(0,))
def integrate(s: int, tables: list[Any], factor: Any, links: list[Any]) -> tuple[Any, Any, Any]:
    """Take nested term s into V, given its Λ. NumPy's tables are overwritten.

    At each level, aᵀV⁻¹b falls by (HZᵀV⁻¹a)ᵀ(HZᵀV⁻¹b), where HᵀH = Λ(I + ΛᵀZᵀV⁻¹ZΛ)⁻¹Λᵀ.

    Returns:
        The tables, the fall in the Gram matrix, and the rise in log|V|.
    """
    xp, own, changed = namespace(tables), tables[s], []
    effects, width = own.shape[1:3]
    half, along, added = _orthonormal(own, factor)
    for t, table in enumerate(tables):
        count, start = table.shape[1], abs(table.shape[2] - width)
        if t >= s:
            change = _outer(along[:, :, start : start + count], along[:, :, start:])
            table -= change if t == s else level_sums(links[t], change)
        else:
            between = table[:, :, start : start + effects]
            left = xp.einsum("lkqg,laqg->lkag", half.take(links[t], axis=-1), between)
            right = along[:, :, effects:].take(links[t], axis=-1)
            table = subtract_at(table, np.s_[:, :, :count], _outer(left, left))
            table = subtract_at(table, np.s_[:, :, effects - width :], _outer(left, right))
        changed.append(table)
    fixed = along[:, :, tables[-1].shape[1] - tables[-1].shape[2] :]
    return changed, (fixed @ fixed.mT).sum(axis=1), added


@jit(numpy=True)
def gradient_sums(table: Any, root: Any, scores: Any) -> tuple[Any, Any, Any]:
    """A term's ZᵀPZ and (ZᵀPy)(ZᵀPy)ᵀ, summed over its levels, and its ZᵀV⁻¹X · root."""
    overlap = root.mT[:, None] @ table[:, :, -root.shape[1] - 1 : -1]
    residual = table[:, :, -1] - (scores[:, None, None] @ overlap)[:, :, 0]
    flat = overlap.reshape(*table.shape[:2], -1)
    trace = table[:, :, : table.shape[1]].sum(axis=3) - flat @ flat.mT
    return trace, residual @ residual.mT, overlap


def _orthonormal(table: Any, factor: Any) -> tuple[Any, Any, Any]:
    """H, its product with the table, and the sum over levels of log|I + ΛᵀZᵀV⁻¹ZΛ|.

    H's rows are Λ's columns, made orthonormal under that matrix by Gram and Schmidt.
    """
    xp, effects, added = namespace(table), table.shape[1], 0
    half: list[Any] = []
    along: list[Any] = []
    for column in factor.transpose(2, 0, 1):
        row, crossed = column[..., None], _combined(column, table)
        pivot = 1 + _combined(column, crossed[:, :effects, None])
        for its_row, its_product in zip(half, along, strict=True):
            overlap = _combined(column, its_product[:, :effects, None])
            row, pivot = row - overlap * its_row, pivot - overlap**2
            crossed -= overlap * its_product
        scale = 1 / xp.sqrt(pivot)
        crossed *= scale
        half.append(row * scale)
        along.append(crossed)
        added += xp.log(pivot).sum(axis=(1, 2))
    return xp.stack(half, axis=1), xp.stack(along, axis=1), added


def _combined(column: Any, table: Any) -> Any:
    """Σ_a column_a table_a. With so few effects, `einsum` and `@` take several times as long."""
    parts = (own[:, None, None] * table[:, effect] for effect, own in enumerate(column.T))
    return reduce(add, parts)


def _outer(left: Any, right: Any) -> Any:
    return reduce(add, (left[:, k, :, None] * right[:, k, None] for k in range(left.shape[1])))
