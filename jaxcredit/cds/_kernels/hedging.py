"""The trades that lower a portfolio's expected shortfall most, by linear programming (Rockafellar and Uryasev, 2000).

The shortfall is the largest mean of the losses under scenario weights q that add up to one, and are each at most one
over the tail's size. With L the portfolio's losses and H those of the trades, the least shortfall is

    min over x of max over q of qᵀ(L + Hᵀx)  =  max qᵀL,  subject to H q = 0

and the best notionals x are the multipliers of that constraint.
"""

import numpy as np
from jaxtyping import Float
from scipy.optimize import linprog

from jaxcredit._base.errors import FitError


def best_notionals(
    losses: Float[np.ndarray, " scenario"], unit_losses: Float[np.ndarray, "trade scenario"], level: float
) -> Float[np.ndarray, " trade"]:
    # In units of their own sizes, since the solver's tolerances are absolute.
    size = np.abs(losses).mean() or 1.0
    unit_sizes = np.abs(unit_losses).mean(axis=1)
    solution = linprog(
        -losses / size,
        A_eq=np.vstack([unit_losses / unit_sizes[:, None], np.ones(len(losses))]),
        b_eq=np.append(np.zeros(len(unit_losses)), 1.0),
        bounds=(0, 1 / ((1 - level) * len(losses))),
    )
    if not solution.success:
        raise FitError(
            "There is no best hedge: some mix of these names gains in nearly every scenario. That means too little "
            "history for so many names. Choose fewer."
        )
    return solution.eqlin.marginals[:-1] * size / unit_sizes
