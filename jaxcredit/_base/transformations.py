"""The guard of the verbs that cannot run under `jit`, `vmap` or `grad`.

Such a verb looks at its data's values to check and label them, and gives pandas objects. Under a transformation there
are no values, and JAX's own error would come from somewhere deep inside it.
"""

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, TypeVar, cast

import jax

from jaxcredit._base.checks import inside_transformation, is_traced
from jaxcredit._base.errors import InputError

Verb = TypeVar("Verb", bound=Callable[..., Any])

USE_MAXIMIZE = "There, give jc.inference.maximize a model: one of the family's classes, or your own."
USE_METHODS = "There, use the model's own methods, which take and give plain arrays."
USE_REPLICATE = "For a study of your own, use jc.inference.replicate."
_USE_A_LOOP = "For many data sets, call it in a Python loop, or use jc.inference.run_book."
USE_VECTOR_MAP = "There, give blackjax or NumPyro a density that is built with jc.inference.VectorMap."


def untraced(instead: str = "", *, uses_jax: bool = True) -> Callable[[Verb], Verb]:
    """A decorator that refuses a call of a verb, or of a result's method, under a transformation.

    Args:
        instead: A sentence on what to use there.
        uses_jax: False for a verb that is all pandas, and so runs even under `jit` if its arguments are constants.
    """

    def decorate(verb: Verb) -> Verb:
        package = verb.__module__.split(".")[1]
        is_method = verb.__qualname__ != verb.__name__
        name = f"The method {verb.__name__}" if is_method else f"jc.{package}.{verb.__name__}"
        refusal = f"{name} needs actual values, so it cannot run under jit, vmap or grad."
        message = " ".join(filter(None, [refusal, instead, "" if is_method else _USE_A_LOOP]))

        @wraps(verb)
        def guarded(*args: Any, **kwargs: Any) -> Any:
            # Before `configure`, the verb raises its own error, and a look for `jit` would start JAX too early.
            under_jit = uses_jax and jax.config.values["jax_enable_x64"] and inside_transformation()
            if under_jit or _holds_tracer([*args, kwargs]):
                raise InputError(message)
            return verb(*args, **kwargs)

        return cast(Verb, guarded)

    return decorate


def _holds_tracer(value: Any) -> bool:
    """Dictionaries are opened here, since JAX would sort their keys, which may be any labels."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return any(map(_holds_tracer, value))
    return not isinstance(value, int | float | str) and is_traced(value)
