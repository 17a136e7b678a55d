"""The sentences of a default-count report, but for those that a result's own summary has too."""

import numpy as np
import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import listing, plural
from jaxcredit.defaults import CountFit, StressTest
from jaxcredit.defaults.internal import (
    MIX,
    count_words,
    covariate_key,
    interval_name,
    probability_words,
    scenario_answer,
    scenario_difference,
    scenario_total,
    stress_horizon,
    stressed_scenarios,
)

# More scenarios than these would bury the other findings. The tables have them all.
_SCENARIOS_ANSWERED = 3
_SCENARIOS_LISTED = 6

_LONGEST_SPELL = 10  # times the length of the series. The data cannot show that a regime lasts longer


def stress_findings(stress: StressTest, *, beside_forecast: bool) -> list[str]:
    """How many more defaults the worst scenarios bring and whether that is more than noise; then each one's total."""
    answers = [scenario_answer(stress, name) for name in stressed_scenarios(stress)[:_SCENARIOS_ANSWERED]]
    mix_last = sorted(stress.totals.index, key=lambda name: name == MIX)
    totals = "; ".join(scenario_total(stress, name) for name in mix_last[:_SCENARIOS_LISTED])
    if not answers:
        return [f"Over {stress_horizon(stress)}, under {stress.title}. Defaults in each scenario: {totals}."]

    answers[0] = f"Over the next {stress_horizon(stress)}, the scenario {answers[0]}"
    closing = f"Those figures are under {stress.title}. Defaults in each scenario: {totals}."
    if beside_forecast:
        closing += (
            " Compare the scenarios with each other, and not with the forecast below, which pools several models over "
            "its own horizon."
        )
    return [*answers, closing]


def other_stress_findings(preferred: StressTest, others: list[StressTest]) -> list[str]:
    """What the other models say of the preferred model's worst scenario."""
    stressed = stressed_scenarios(preferred)
    if not stressed:
        return []
    return [
        f"Under {other.title}, which BIC does not prefer, {scenario_difference(other, stressed[0])}" for other in others
    ]


def recommended_finding(counts: pd.Series, recommended: pd.DataFrame) -> str:
    """The recommended forecast beside the last count. `counts` has no missing values."""
    weights = recommended.attrs.get("weights", {})
    sources = listing(f"{name} ({weight:.0%})" for name, weight in weights.items()) or "the candidates"
    return (
        f"The last count is {counts.iloc[-1]:,.0f}, on {calendars.iso(counts.index[-1])}. "
        f"{_forecast_sentences('The recommended forecast', recommended, counts.index)} It draws on {sources}."
    )


def fit_findings(fit: CountFit, regimes: pd.DataFrame, forecast: pd.DataFrame) -> list[str]:
    """What was fitted, each regime, and the model's own forecast. A finding that does not apply is empty."""
    dates = fit.counts.index
    overview = (
        f"{plural(int(fit.counts.sum()), 'default')} in {plural(fit.observations, calendars.period_name(dates))}, "
        f"{calendars.span(dates[0], dates[-1])}, fitted with {plural(fit.model.regimes, 'regime')}. The log-likelihood "
        f"is {fit.log_likelihood:.2f}, reached from {fit.starts_at_best} of {len(fit.start_log_likelihoods)} starts."
    )
    ahead = _forecast_sentences("The fitted model's own forecast", forecast, dates)
    if fit.model.regimes > 1:
        last = fit.probabilities().iloc[-1]
        ahead = f"On the last date the fit is in {last.idxmax()} with probability {last.max():.0%}. {ahead}"
    by_regime = [_regime_finding(fit, regime, row) for regime, row in regimes.iterrows()]
    return [overview, *by_regime, covariate_key(fit), ahead]


def _regime_finding(fit: CountFit, regime: int, row: pd.Series) -> str:
    period = calendars.period_name(fit.counts.index)
    sentences = [f"In the fit, regime {regime} averages {count_words(row['mean_count'])} defaults a {period}."]

    # With `switching`, the share and the duration hold only where the covariates are zero.
    has_constant_transitions = fit.model.regimes > 1 and fit.model.switching is None
    if has_constant_transitions and row["duration"] < _LONGEST_SPELL * len(fit.counts):
        spell = plural(round(row["duration"]), period)
        sentences.append(f"It holds {row['stationary']:.0%} of the time, in spells of about {spell}.")

    if np.isnan(row["p_value"]):
        precision = "no standard error"
    else:
        precision = f"standard error {row['contagion_error']:.2g}, if the model is right"
    sentences.append(f"Its contagion, the coefficient on the last count, is {row['contagion']:.2f} ({precision}).")
    return " ".join(sentences)


def _forecast_sentences(subject: str, forecast: pd.DataFrame, dates: pd.Index) -> str:
    """The next count and the total. A flagged forecast gives its median instead, since its mean may be wild."""
    period = calendars.period_name(dates)
    next_date = forecast.iloc[0]
    spread = f"{interval_name(forecast)} {next_date['lower']:,.0f} to {next_date['upper']:,.0f}"
    if "99.9%" in next_date:
        spread += f"; 99.9% point {next_date['99.9%']:,.0f}"
    if "flag" in next_date:
        return (
            f"{subject} is flagged as not reliable, since {next_date['flag']}. Its median for the next {period} is "
            f"{next_date['median']:,.0f} ({spread})."
        )

    text = f"{subject} is {count_words(next_date['mean'])} defaults in the next {period} ({spread})"
    if len(forecast) > 1:
        text += f", and {count_words(forecast['mean'].sum())} over the next {plural(len(forecast), period)}"
    if "default_probability" in next_date:
        probability = probability_words(next_date["default_probability"])
        text += f". For the next {period}, that is a default probability of {probability}"
    if "firms" in next_date:
        text += (
            f", and a default rate of {probability_words(next_date['99.9%'] / next_date['firms'])} at the 99.9% point"
        )
    return f"{text}."
