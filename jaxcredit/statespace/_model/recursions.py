"""What every kind of system can do with its data. The verbs are written once, against this interface.

A "state law" is the distribution of the hidden state at one date: a mean and a covariance, each regime's probability,
or a weighted cloud of particles. Dates are row numbers.
"""

from abc import ABC, abstractmethod
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from jaxcredit._base.types import Array, Scalar

StateKind = Literal["predicted", "filtered", "smoothed"]
Observations = Float[Array, "time *cell"]  # NaN where missing. A single series may have no axis of cells
Cells = Float[Array, " cell"]
Date = Int[Array, ""]
Levels = Float[Array, " level"]


class Simulated(NamedTuple):
    """A history drawn from a model.

    Attributes:
        observations: One row a date and one column a series; or a vector, if the system observes a single number.
        states: The hidden state at each date: a row of numbers, a regime's number from 0, or a particle's state.
    """

    observations: Observations
    states: PyTree


class Prediction(NamedTuple):
    """The law of a date's observation Y, and where the actual y lies in it. A missing cell of y gives NaN."""

    mean: Float[Array, "*time cell"]
    variance: Float[Array, "*time cell"]
    quantiles: Float[Array, "*time cell level"]
    below: Float[Array, "*time cell"]  # P(Y < y)
    at_most: Float[Array, "*time cell"]  # P(Y ≤ y), which is larger only for a count
    log_density: Float[Array, " *time"]  # of all the observed cells together


class StateMoments(NamedTuple):
    mean: Float[Array, "*time state"]
    variance: Float[Array, "*time state"]


class Recursions(ABC):
    """A system with its data. It is made inside compiled code, and only particle systems use the keys."""

    def __init__(self, values: Observations, covariates: PyTree) -> None:
        self.values = values
        self.covariates = covariates
        self.table = values.reshape(len(values), -1)

    @abstractmethod
    def log_likelihood_terms(self, key: PRNGKeyArray) -> Float[Array, " time"]:
        """The log density of each date given the earlier ones. It is zero for a missing date."""

    @abstractmethod
    def state_laws(self, key: PRNGKeyArray, kind: StateKind) -> PyTree:
        """The state law at each date, given the earlier dates, those and its own, or all."""

    @abstractmethod
    def first_law(self, key: PRNGKeyArray) -> PyTree:
        """The state law at the first date, given no data."""

    @abstractmethod
    def advance(self, key: PRNGKeyArray, law: PyTree, date: Date) -> PyTree:
        """From the state law at a date, that at the next date, with no more data."""

    @abstractmethod
    def moments(self, law: PyTree) -> StateMoments:
        """The state's mean and variance, in the order of `state_names`."""

    @abstractmethod
    def state_names(self) -> list[str]:
        """The default label of each of the state's numbers."""

    @abstractmethod
    def predict(self, key: PRNGKeyArray, law: PyTree, date: Date, levels: Levels) -> Prediction:
        """The observation's law, from the state law at its date."""

    @abstractmethod
    def simulate(self, key: PRNGKeyArray, law: PyTree, first: int) -> Simulated:
        """A history of the dates from `first` on, from the state law at that date. It has an axis of cells."""

    @abstractmethod
    def posterior_states(self, key: PRNGKeyArray) -> dict[str, Array]:
        """What a posterior keeps of the states at one draw of the parameters, by name and date."""

    @abstractmethod
    def is_discrete(self) -> bool:
        """Whether the observations are counts."""

    def row(self, date: Date) -> Any:
        """What a user's function gets as `date`, with the observation hidden."""
        hidden = jnp.full(self.values.shape[1:], jnp.nan)
        return as_date(hidden, row_of(self.covariates, date))


def as_date(values: Array, covariates: PyTree) -> Any:
    """The data in the form that the regime and particle filters take: the observations, paired with any covariates."""
    return values if covariates is None else (values, covariates)


def row_of(tree: PyTree, row: Scalar) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[row], tree)
