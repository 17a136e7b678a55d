"""The base class of a user's own state-space model."""

import inspect
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree
from numpy.typing import ArrayLike

from jaxcredit._base.checks import as_array, is_traced, require_whole
from jaxcredit._base.compilation import cached_jit
from jaxcredit._base.errors import InputError
from jaxcredit._base.types import Array, Scalar
from jaxcredit.filters import LinearGaussian, NonlinearGaussian, ParticleModel, RegimeSwitching
from jaxcredit.filters.internal import as_dated_arrays, count_cells, regime_histories
from jaxcredit.statespace._model.gaussian import GaussianRecursions
from jaxcredit.statespace._model.mixtures import require_observation, shape_of_observation
from jaxcredit.statespace._model.particles import ParticleRecursions
from jaxcredit.statespace._model.recursions import Observations, Recursions, Simulated
from jaxcredit.statespace._model.regimes import RegimeRecursions

Gaussian = LinearGaussian | NonlinearGaussian
System = Gaussian | RegimeSwitching | ParticleModel

_KINDS = "a LinearGaussian, a NonlinearGaussian, a RegimeSwitching or a ParticleModel, from jc.filters"


class Model(eqx.Module):
    """The base class of a state-space model of your own. Declare its parameters, and write its `system`.

    It may also have:

    - a method `log_prior()`, which gives the log of the parameters' prior density for `sample`;
    - a class attribute `state_names`, a list of labels for the states or the regimes;
    - a class attribute `particles`, the number of particles if its system is a `ParticleModel`. The default is 1,000.

    Examples:
        A level that wanders, and is observed with noise.

        >>> import jax
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> class Level(jc.statespace.Model):
        ...     noise: jax.Array = jc.inference.parameter(jc.inference.Positive())
        ...     drift: jax.Array = jc.inference.parameter(jc.inference.Positive())
        ...
        ...     def system(self):
        ...         return jc.filters.LinearGaussian(0.0, 1e8, 1.0, self.drift, 1.0, self.noise)
        >>> model = Level(noise=1.0, drift=0.1)
        >>> model.simulate(jax.random.key(0), 50).observations.shape
        (50,)
        >>> print(f"{model.log_likelihood([1.0, 1.4, 0.9]):.2f}")
        -12.65
    """

    particles: ClassVar[int] = 1000
    state_names: ClassVar[Sequence[str]] = ()

    def system(self, *covariates: PyTree) -> System:
        """The model's equations at its parameters. Write this method in your subclass.

        JAX must be able to trace it: use `jax.numpy` on the parameters, and `jnp.where` in place of `if`.

        Args:
            *covariates: A model with covariates takes one argument: an array with one row a date, or a dictionary of
                such arrays. Any other model takes none.

        Returns:
            A `LinearGaussian`, a `NonlinearGaussian`, a `RegimeSwitching` or a `ParticleModel`. The functions of the
            last two get each date as its observation or, with covariates, as the pair of that and their row.
        """
        raise InputError(f"{type(self).__name__} needs a method system(self) that returns {_KINDS}.")

    def log_likelihood_terms(
        self, data: ArrayLike, covariates: PyTree = None, *, key: PRNGKeyArray | None = None
    ) -> Float[Array, " time"]:
        """The log density of each date's observation, given the earlier ones.

        Args:
            data: An array or pandas object with one row a date, and one column a series; NaN where missing.
            covariates: For a `system` that takes them, the same with one column a covariate, or a dictionary of those.
            key: For a `ParticleModel`, a JAX random key. By default it is `jax.random.key(0)`.

        Returns:
            One number a date, which is zero for a date with no observation.

        Raises:
            InputError: If the system's shapes do not suit the data, or a date has no density. Under `jit`, `grad` or
                `vmap` the latter gives a number that is not finite instead.
        """
        values = as_observations(data)
        covariates = as_covariates(covariates, len(values))
        terms = _log_likelihood_terms(self, values, covariates, jr.key(0) if key is None else key)
        if not is_traced(terms) and not jnp.isfinite(terms).all():
            system_of(self, covariates)  # with actual values, so that it names any field that is out of range
            row = int(np.argmin(np.isfinite(terms)))
            raise InputError(
                f"Row {row} of the data, {np.asarray(values[row])}, is impossible under this {type(self).__name__}. "
                "A count must be whole, not negative and within its trials. A Gaussian system must leave each series "
                "some variance. A log_density must itself skip any NaN in a date that is partly observed."
            )
        return terms

    def log_likelihood(self, data: ArrayLike, covariates: PyTree = None, *, key: PRNGKeyArray | None = None) -> Scalar:
        """The log-likelihood of the data. For a `ParticleModel` it is the log of an unbiased estimate.

        Args:
            data: An array or pandas object with one row a date, and one column a series; NaN where missing.
            covariates: For a `system` that takes them, the same with one column a covariate, or a dictionary of those.
            key: For a `ParticleModel`, a JAX random key. By default it is `jax.random.key(0)`.

        Returns:
            The sum of the `log_likelihood_terms`.

        Raises:
            InputError: If the system's shapes do not suit the data, or a date has no density. Under `jit`, `grad` or
                `vmap` the latter gives a number that is not finite instead.
        """
        options = {} if key is None else {"key": key}  # a subclass's own terms need not take a key
        return self.log_likelihood_terms(*likelihood_arguments(data, covariates), **options).sum()

    def simulate(self, key: PRNGKeyArray, length: int, covariates: PyTree = None) -> Simulated:
        """Draw a history from the model. A diffuse state starts at zero.

        Args:
            key: A JAX random key.
            length: The number of dates.
            covariates: For a `system` that takes them, an array or pandas object with one row for each of those dates,
                or a dictionary of those.

        Returns:
            A named tuple of the `observations` and the hidden `states`, each with one row a date. The observations are
            a vector if the system observes a single number.

        Raises:
            InputError: If a regime or particle system has no `observation`, or a discrete draw is differentiated.
        """
        require_whole(length, "length", 1)
        return _simulate(self, key, length, as_covariates(covariates, length))


def likelihood_arguments(data: Any, covariates: PyTree) -> tuple[Any, ...]:
    """What to call a model's likelihood with. One that a subclass wrote need not take covariates."""
    return (data,) if covariates is None else (data, covariates)


def as_observations(data: ArrayLike) -> Observations:
    values = as_array(data, "The data")
    if values.ndim not in (1, 2) or values.size == 0:
        raise InputError(f"The data must have one row a date and one column a series, not the shape {values.shape}.")
    return values


def as_covariates(covariates: PyTree, length: int) -> PyTree:
    if covariates is None:
        return None
    arrays, rows = as_dated_arrays(covariates)
    if rows != length:
        raise InputError(f"covariates have {rows} rows, but there are {length} dates.")
    return arrays


def takes_covariates(model: Any) -> bool:
    """Whether the model's `system` cannot be called without them."""
    return isinstance(model, Model) and not _accepts(model)


def _accepts(model: Model, *arguments: Any) -> bool:
    try:
        inspect.signature(model.system).bind(*arguments)
    except TypeError:
        return False
    return True


def system_of(model: Any, covariates: PyTree = None) -> System:
    """The model's system, or an error that says what is wrong with its method."""
    if not isinstance(model, Model):
        found = f"the class {model.__name__} itself" if isinstance(model, type) else f"a {type(model).__name__}"
        raise InputError(
            f"The model must be an instance of your subclass of jc.statespace.Model, with starting values, not {found}."
        )
    name = type(model).__name__
    arguments = () if covariates is None else (covariates,)
    if not _accepts(model, *arguments):
        if covariates is None:
            raise InputError(f"{name}.system takes covariates, so give covariates= with one row a date.")
        raise InputError(f"{name}.system takes no covariates. To use them, write it as system(self, covariates).")
    try:
        system = model.system(*arguments)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"{name}.system uses a parameter or a covariate as a plain number, which JAX cannot differentiate. Use "
            "jax.numpy in place of numpy, math and float, and jnp.where in place of if."
        ) from error
    if not isinstance(system, System):
        raise InputError(f"{name}.system must return {_KINDS}, not a {type(system).__name__}.")
    return system


def recursions_of(model: Model, values: Observations, covariates: PyTree = None) -> Recursions:
    system = system_of(model, covariates)
    values = jnp.asarray(values)
    if isinstance(system, RegimeSwitching):
        return RegimeRecursions(system, values, covariates)
    if isinstance(system, ParticleModel):
        return ParticleRecursions(system, values, covariates, model.particles)
    return GaussianRecursions(system, values, covariates)


@cached_jit
def _log_likelihood_terms(
    model: Model, values: Observations, covariates: PyTree, key: PRNGKeyArray
) -> Float[Array, " time"]:
    return recursions_of(model, values, covariates).log_likelihood_terms(key)


@cached_jit
def _simulate(model: Model, key: PRNGKeyArray, length: int, covariates: PyTree) -> Simulated:
    shape = (length, *_observation_shape(system_of(model, covariates), covariates))
    recursions = recursions_of(model, jnp.full(shape, jnp.nan), covariates)
    start_key, path_key = jr.split(key)
    history = recursions.simulate(path_key, recursions.first_law(start_key), first=0)
    return history._replace(observations=history.observations.reshape(shape))


def _observation_shape(system: System, covariates: PyTree) -> tuple[int, ...]:
    if isinstance(system, RegimeSwitching):
        return shape_of_observation(require_observation(system, "regime"), regime_histories(system)[0], covariates)
    if isinstance(system, ParticleModel):
        return shape_of_observation(require_observation(system, "state"), system.start(jr.key(0)), covariates)
    cells = count_cells(system)
    return () if cells == 1 else (cells,)
