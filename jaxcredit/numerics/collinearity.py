"""The check that a regression's columns are linearly independent, with a message that names the culprits."""

import numpy as np
from jaxtyping import Float

from jaxcredit._base.errors import InputError, listing

# A column is constant if centring leaves no more than this share of its norm. Rounding leaves about 1e-16.
_CONSTANT_TOLERANCE = 1e-10
# A column is collinear if the earlier ones leave less than this share of its norm unexplained. Its variance inflation
# factor is then over 1e10.
_COLLINEAR_TOLERANCE = 1e-5
# The message names an earlier column if its standardised coefficient exceeds this, ten times the residual allowed.
_SMALLEST_NAMED_COEFFICIENT = 1e-4


def require_independent(matrix: Float[np.ndarray, "row column"], names: list[str], noun: str) -> None:
    """Refuse a column that is constant, or a constant plus a combination of the columns before it.

    Args:
        matrix: The regressors, without an intercept.
        names: One for each column.
        noun: What the message calls a column, such as "covariate".
    """
    centred = matrix - matrix.mean(axis=0)
    norms = np.linalg.norm(centred, axis=0)
    for position, name in enumerate(names):
        if norms[position] <= _CONSTANT_TOLERANCE * np.linalg.norm(matrix[:, position]):
            raise InputError(f"The {noun} {name} is constant, so the intercept already holds its effect. Drop it.")

        column = centred[:, position] / norms[position]
        earlier_columns = centred[:, :position] / norms[:position]
        coefficients, *_ = np.linalg.lstsq(earlier_columns, column)
        if np.linalg.norm(column - earlier_columns @ coefficients) < _COLLINEAR_TOLERANCE:
            involved = np.flatnonzero(np.abs(coefficients) > _SMALLEST_NAMED_COEFFICIENT)
            others = listing(names[index] for index in involved)
            raise InputError(
                f"The {noun} {name} is collinear with {others}, so their effects cannot be told apart. Drop one."
            )
