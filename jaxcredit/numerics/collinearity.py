"""Finding columns that other columns explain."""

import numpy as np

from jaxcredit._base.errors import InputError, listing


def require_independent(matrix: np.ndarray, names: list[str], noun: str) -> None:
    """Refuse a column that is constant, or a constant plus a combination of the columns before it."""
    centred = matrix - matrix.mean(axis=0)
    sizes = np.linalg.norm(centred, axis=0)
    for position, name in enumerate(names):
        if sizes[position] <= 1e-10 * np.linalg.norm(matrix[:, position]):
            raise InputError(f"The {noun} {name} is constant, so the intercept already holds its effect. Drop it.")
        earlier, column = centred[:, :position] / sizes[:position], centred[:, position] / sizes[position]
        weights = np.linalg.lstsq(earlier, column)[0]
        if np.linalg.norm(column - earlier @ weights) < 1e-5:
            others = listing(other for other, weight in zip(names, weights, strict=False) if abs(weight) > 1e-4)
            raise InputError(
                f"The {noun} {name} is collinear with {others}, so their effects cannot be told apart. Drop one."
            )
