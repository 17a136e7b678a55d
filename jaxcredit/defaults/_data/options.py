"""The options that describe a count model, and the names of the models that they give."""

from collections.abc import Collection, Sequence
from typing import Literal, NamedTuple, TypedDict

from jaxcredit._base.errors import plural
from jaxcredit.defaults._model.count_laws import Link
from jaxcredit.defaults._model.switching_counts import Recursion, SwitchingCounts
from jaxcredit.inference.internal_kernels import Fixed

Distribution = Literal["poisson", "negative-binomial", "binomial", "beta-binomial"]


class DistributionTraits(NamedTuple):
    link: Link
    has_dispersion: bool
    in_words: str


DISTRIBUTIONS: dict[Distribution, DistributionTraits] = {
    "poisson": DistributionTraits("log", has_dispersion=False, in_words="Poisson"),
    "negative-binomial": DistributionTraits("log", has_dispersion=True, in_words="negative binomial"),
    "binomial": DistributionTraits("logit", has_dispersion=False, in_words="binomial"),
    "beta-binomial": DistributionTraits("logit", has_dispersion=True, in_words="beta-binomial"),
}


class TermOptions(TypedDict, total=False):
    """The terms that extend the paper's model.

    Attributes:
        lags: The lags of the count that enter the log intensity, in dates from 1 to 366, such as `[1, 12]`. The default
            is `[1]`. With a lag above 1, the counts up to the longest lag only start the filter.
        seasonal: The number of dates in a seasonal cycle, such as 12 for monthly counts. It adds seasonal terms that
            all regimes share. By default there are none.
        harmonics: How many sine waves make up that cycle, 2 by default. Half the cycle's length allows any pattern.
        switching: The names of the covariates that also move the transition probabilities, or True for all. By default
            none do.
    """

    lags: Sequence[int]
    seasonal: float | None
    harmonics: int
    switching: bool | Sequence[str]


class ModelOptions(TermOptions, total=False):
    """Those terms, and the restrictions on the parameters.

    Attributes:
        fixed: Parameters to hold at given values, by name. `{"contagion[1]": 0}` holds one in the first regime, and
            `{"persistence": 0}` in every regime.
        shared: The fields that take one value in all regimes, such as `["persistence", "effects"]`.
        stable: Whether to keep `|persistence| < 1` and `|persistence + contagion| < 1` in each regime, as is the
            default. Outside that region a regime can explode.
        recursion: "printed", the default, for the filter as the paper prints it; or "transposed", which reproduces the
            paper's tables.
    """

    fixed: Fixed
    shared: Collection[str]
    stable: bool
    recursion: Recursion


class DistributionAndModelOptions(ModelOptions, total=False):
    """All that describes a model, but for its number of regimes.

    Attributes:
        distribution: The law of a count given its intensity: "poisson", the default, or "negative-binomial". Or
            "binomial" or "beta-binomial", which need the number of firms as the exposure.
    """

    distribution: Distribution


def distribution_with(link: Link, *, has_dispersion: bool) -> Distribution:
    return next(
        name
        for name, traits in DISTRIBUTIONS.items()
        if traits.link == link and traits.has_dispersion == has_dispersion
    )


def distribution_of(model: SwitchingCounts) -> Distribution:
    return distribution_with(model.link, has_dispersion=model.dispersion is not None)


def regimes_in_words(regimes: int, distribution: Distribution) -> str:
    """Such as "2 Poisson regimes"."""
    return plural(regimes, f"{DISTRIBUTIONS[distribution].in_words} regime")


def model_name(model: SwitchingCounts) -> str:
    """The name that labels a model in tables and findings."""
    return regimes_in_words(model.regimes, distribution_of(model))


def term_options_of(model: SwitchingCounts) -> TermOptions:
    """The options that give another model the same lags and seasons."""
    options = TermOptions(lags=(1, *model.later_lags))
    if model.seasonal is not None:
        options["seasonal"] = model.period
        options["harmonics"] = (len(model.seasonal) + 1) // 2  # the last harmonic may have no sine
    return options
