"""The variance between people over that within them, by restricted maximum likelihood."""

import numpy as np
from scipy import sparse

_GRID = np.arange(-9.0, 12.0)  # of log λ
_HALVINGS = 10


def restricted_ratio(
    basis: np.ndarray,
    residuals: np.ndarray,
    present: np.ndarray,
    members: sparse.csr_array,
    dof: np.ndarray,
) -> np.ndarray:
    """λ of a random intercept at each location, from its least-squares basis and residuals.

    With V = I + λZZᵀ, it minimises  dof · log(rᵀV⁻¹r) + log|V| + log|XᵀV⁻¹X|,  where r is the
    generalised residual. V⁻¹ changes a cross-product by λ/(1 + mλ) times that of the sums of the
    people who have m rows, so the search costs nothing in the number of rows.
    """
    rows, locations = residuals.shape
    unit = residuals / np.maximum(np.linalg.norm(residuals, axis=0), 1e-300)
    spread = np.broadcast_to(basis, (locations, *basis.shape[1:])).transpose(1, 0, 2)
    columns = np.concatenate([spread, unit[..., None]], axis=-1)
    sums = (members @ columns.reshape(rows, -1)).reshape(-1, *columns.shape[1:]).swapaxes(0, 1)
    visits = (members @ present).T
    sizes = np.unique(visits[visits > 0])
    products = np.array([(sums * (visits == size)[..., None]).mT @ sums for size in sizes])
    numbers = np.array([(visits == size).sum(axis=1) for size in sizes])

    def deviance(log_ratio: np.ndarray) -> np.ndarray:
        ratio = np.exp(log_ratio)
        inflation = 1 + sizes[:, None] * ratio
        gram = np.eye(sums.shape[-1]) - np.einsum("sl,slab->lab", ratio / inflation, products)
        whole, design = np.linalg.slogdet(gram)[1], np.linalg.slogdet(gram[:, :-1, :-1])[1]
        return dof * (whole - design) + design + (numbers * np.log(inflation)).sum(axis=0)

    def best(candidates: np.ndarray) -> np.ndarray:
        lowest = np.argmin([deviance(candidate) for candidate in candidates], axis=0)
        return candidates[lowest, np.arange(locations)]

    found = best(np.repeat(_GRID[:, None], locations, axis=1))
    for step in 0.5 ** np.arange(1, _HALVINGS + 1):
        found = best(found + step * np.array([[0], [-1], [1]]))
    return np.exp(found)
