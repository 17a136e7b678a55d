"""The reports of the fit and the posterior of a user's model. Each `_add_` function adds one part to a page."""

from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd

from jaxcredit._base import calendars
from jaxcredit._base.errors import InputError, listing, plural
from jaxcredit.inference import Backtest, Posterior
from jaxcredit.inference.internal import format_p_value, title_of
from jaxcredit.report._backtest import backtest_page
from jaxcredit.report._inference_pages import posterior_page
from jaxcredit.report._influence import add_influence
from jaxcredit.report._page import Beside, Page, Plot, fit_summary, records
from jaxcredit.report._residual_plots import plot_residual_checks
from jaxcredit.report._statespace_plots import MOST_PANELS, own_fit, plot_forecast, plot_states
from jaxcredit.report._statespace_tables import Band, StateBand, continues, fitted_states, forecast_band, sampled_states
from jaxcredit.report._style import Shade
from jaxcredit.report._tables import Column, Table, format_cell
from jaxcredit.statespace import ForwardSearch, StateSpaceFit
from jaxcredit.statespace.internal import by_series

_MOST_NAMED = 5  # states or series in a sentence. The tables have the rest
_LARGEST_MOVES = 3  # series whose forecasts are named, when there are too many to name all
_TEST_LEVEL = 0.05  # of all the residual tests together
_SURE = 0.999  # a higher probability is not rounded to 100%
_NEEDS_COVARIATES = (
    "There is no forecast, since it needs the covariates' future values. To show one, give the report "
    "forecast=fit.forecast(steps, covariates=...)."
)
_FAULTS = {
    "autocorrelation": "are autocorrelated in {}, so the model misses some of the dynamics",
    "normality": "are not normal in {}, so the intervals may misstate the tails",
    "constant variance": "change in variance in {}, so the intervals are at times too wide, and at others too narrow",
}


def own_fit_page(
    result: StateSpaceFit | ForwardSearch, beside: Beside, shade: Shade, forecast: pd.DataFrame | None
) -> Page:
    """The report of a fit, or that of a search's fit with the outliers marked."""
    fit = own_fit(result)
    page = Page(
        title=title_of(fit),
        result=result,
        findings=[],
        summary=fit_summary(fit),
        plots=[],
        tables=[],
        warnings=list(result.warnings),
        dates=fit.data.dropna(how="all").index,
    )
    with _or_say_why(page):
        states = fitted_states(fit, "smoothed")
        _add_states(page, fit, states, shade)
        if states.are_regimes:
            page.tables.append(_regime_means_table(fit, states.band.mean))

    given_band = None if forecast is None else forecast_band(fit, forecast)  # a wrong table is an error, not a finding
    caption = "The data."
    with _or_say_why(page):
        page.tables.append(Table("predictions", _by_date(by_series(fit.predictions()))))
        caption = "The data, and each date's prediction from the dates before it."
        if given_band is None and fit.covariates is not None:
            page.findings.append(_NEEDS_COVARIATES)
        else:
            _add_forecast(page, fit, forecast)
            caption += " The forecast takes the estimated parameters as known, so its interval is a little too narrow."
        _add_residuals(page, fit)
    title = "Data and forecast" if "forecast" in page.summary else "Data"
    caption += _cut_short(by_series(fit.data).columns)
    page.plots.insert(0, Plot(title, caption, lambda: plot_forecast(result, forecast, shade=shade)))

    page.findings.append(_fit_finding(fit))
    page.tables.append(Table("parameters", fit.table(), "Parameters", printed=True))
    add_influence(page, fit, shade)
    backtest = beside.take(Backtest)
    if backtest is not None:
        page.absorb(backtest_page(backtest, shade), "backtest.npz")
    return page


def own_posterior_page(posterior: Posterior, shade: Shade) -> Page:
    """Any posterior's report, after the states."""
    page = posterior_page(posterior)
    states = sampled_states(posterior)
    if states is not None:
        _add_states(page, posterior, states, shade)
    return page


@contextmanager
def _or_say_why(page: Page) -> Iterator[None]:
    """If the model cannot give a part of the page, the reason takes its place, since that says what to add."""
    try:
        yield
    except InputError as error:
        page.findings.append(str(error))


def _by_date(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.rename_axis(frame.index.name or "date")


def when(index: pd.Index, label: object) -> str:
    """A row of the data in a sentence: "2020-03-01" or "year 2020" or "row 17"."""
    if calendars.is_dated(index):
        return calendars.iso(label)
    return f"{'row' if index.name is None else index.name} {label}"


def _cut_short(names: pd.Index) -> str:
    return f" Only the first {MOST_PANELS} of the {len(names)} are drawn." if len(names) > MOST_PANELS else ""


def _add_states(page: Page, result: StateSpaceFit | Posterior, states: StateBand, shade: Shade) -> None:
    """They come first on the page."""
    mean = states.band.mean
    fields = ["mean", "lower", "upper"] if states.label else ["mean"]
    last = pd.DataFrame({field: getattr(states.band, field).iloc[-1] for field in fields}).rename_axis("state")
    by_date = pd.concat({field: getattr(states.band, field) for field in fields}, axis=1)
    labels = [str(name) if field == "mean" else f"{name} {field}" for field, name in by_date.columns]

    if states.are_regimes:
        title = "Regimes"
        caption = "The probability of each regime, given all the data."
        answer = _regime_answer(mean)
    else:
        title = "Hidden states"
        caption = "Each state's estimate, given all the data."
        answer = _state_answer(last, states.label)
    if states.label:
        caption += f" The band is {states.label}."
    page.findings.insert(0, f"On the last date, {when(mean.index, mean.index[-1])}, {answer}")
    page.summary["last_state"] = {"date": mean.index[-1], "states": records(last)}
    page.plots.insert(0, Plot(title, caption + _cut_short(mean.columns), lambda: plot_states(result, shade=shade)))
    page.tables.append(Table("states", _by_date(by_date.set_axis(labels, axis=1))))


def _state_answer(last: pd.DataFrame, band_label: str) -> str:
    shown = last.apply(lambda column: column.map(format_cell))
    has_range = shown["lower"] != shown["upper"]  # a state that is observed without noise has none
    values = shown["mean"] + (" (" + shown["lower"] + " to " + shown["upper"] + ")").where(has_range, "")
    answer = listing((f"{name} is {value}" for name, value in values.items()), _MOST_NAMED)
    return f"{answer}. A range is {band_label}." if has_range.any() else f"{answer}."


def _regime_answer(probabilities: pd.DataFrame) -> str:
    likeliest = probabilities.to_numpy().argmax(axis=1)
    is_current = likeliest == likeliest[-1]
    since, _ = calendars.runs(is_current)[-1]
    probability = probabilities.iloc[-1].max()
    chance = f"over {_SURE:.1%}" if probability > _SURE else f"{probability:.1%}"
    return (
        f"the likeliest regime is {probabilities.columns[likeliest[-1]]}, with a probability of {chance}. It has been "
        f"the likeliest since {when(probabilities.index, probabilities.index[since])}, and on {is_current.sum():,} of "
        f"all {len(is_current):,} dates."
    )


def _regime_means_table(fit: StateSpaceFit, probabilities: pd.DataFrame) -> Table:
    """What tells a reader which regime is the bad one: each series' mean, weighted by the regime's probability."""
    data = by_series(fit.data)[fit.subset]
    weights = probabilities[fit.subset]
    means = (data.fillna(0).T @ weights) / (data.notna().astype(float).T @ weights)
    return Table("regime-means", means.rename_axis("series"), "Each series' mean in each regime", printed=True)


def _add_forecast(page: Page, fit: StateSpaceFit, given: pd.DataFrame | None) -> None:
    forecast = fit.forecast() if given is None else given
    band = forecast_band(fit, forecast)
    interval = "95% interval" if given is None else "interval"  # a table does not say its level
    first = _first_step(fit, band)
    future = band.mean.index
    date = f"for {when(fit.data.index, future[0])}" if continues(fit.data.index, future) else "one date ahead"

    def describe(last: float, mean: float, lower: float, upper: float) -> str:
        bounds = f"{interval} {format_cell(lower)} to {format_cell(upper)}"
        return f"{format_cell(mean)} ({bounds}), against {format_cell(last)} last time"

    if len(first) == 1:
        page.findings.append(f"The forecast {date} is {describe(*first.iloc[0])}.")
    else:
        named = first if len(first) <= _MOST_NAMED else _largest_moves(first)
        values = "; ".join(f"{name} at {describe(*numbers)}" for name, *numbers in named.itertuples())
        which = "" if len(named) == len(first) else f" Of the {len(first)} series, those are expected to move most."
        page.findings.append(f"The forecast {date} has {values}.{which}")

    columns = {
        "last": Column("last value"),
        "mean": Column("forecast"),
        "lower": Column(f"{interval} from"),
        "upper": Column("to"),
    }
    title = f"The forecast {date}"
    page.tables += [Table("next-forecast", first, title, printed=len(first) > 1, columns=columns)]
    page.tables += [Table("forecast", forecast)]
    page.summary["forecast"] = {"date": future[0], "series": records(first.rename(index=str))}


def _first_step(fit: StateSpaceFit, band: Band) -> pd.DataFrame:
    """By series, its last value and the forecast of the next."""
    columns = {field: table.iloc[0] for field, table in band._asdict().items()}
    return pd.DataFrame({"last": by_series(fit.data).ffill().iloc[-1], **columns}).rename_axis("series")


def _largest_moves(first: pd.DataFrame) -> pd.DataFrame:
    """The series may have different units, so a move is measured in the width of its interval."""
    width = first["upper"] - first["lower"]
    moves = (first["mean"] - first["last"]).abs() / width.where(width > 0)
    return first.loc[moves.fillna(0).nlargest(_LARGEST_MOVES).index]


def _add_residuals(page: Page, fit: StateSpaceFit) -> None:
    residuals = by_series(fit.residuals("standardized"))
    page.tables.append(Table("residuals", _by_date(residuals)))
    caption = (
        "The standardized errors of the one-step predictions. If the model is right, they show no pattern over time, "
        "about 95% of the dots and bars end in the grey bands, and the dots on the right follow the line."
    )
    page.plots.append(Plot("Residuals", caption + _cut_short(residuals.columns), lambda: plot_residual_checks(fit)))

    tests = fit.residual_tests()
    level = _TEST_LEVEL / max(tests["p_value"].count(), 1)  # Bonferroni's correction
    tests = tests.assign(fails=tests["p_value"] < level)
    page.findings.append(_residual_finding(tests))
    page.summary["residual_tests"] = records(tests)
    p_values = tests["p_value"].to_numpy().reshape(residuals.shape[1], -1)
    view = pd.DataFrame(p_values, residuals.columns.rename("series"), tests.index.unique("test"))
    title = f"Tests of the residuals: p-values, which fail below {level:.2g}"
    page.tables.append(
        Table("residual-tests", tests, title, columns={test: Column(test, "p") for test in view}, view=view)
    )


def _residual_finding(tests: pd.DataFrame) -> str:
    count = tests["p_value"].count()
    failed = tests[tests["fails"]]
    if failed.empty:
        return (
            f"The residuals pass all {count} tests, of autocorrelation, normality and constant variance, at "
            f"{_TEST_LEVEL:.0%} for the tests together."
        )
    sentences = [f"The residuals fail {len(failed)} of {count} tests, at {_TEST_LEVEL:.0%} for the tests together."]
    for test, rows in failed.groupby(level="test", sort=False):
        where = (f"{series} ({format_p_value(p_value)})" for (series, _), p_value in rows["p_value"].items())
        sentences.append(f"They {_FAULTS[test].format(listing(where, _MOST_NAMED))}.")
    return " ".join(sentences)


def _fit_finding(fit: StateSpaceFit) -> str:
    finding = (
        f"The model has {plural(fit.free_parameters, 'free parameter')}, fitted to {plural(fit.observations, 'date')}. "
        f"Its log-likelihood is {fit.log_likelihood:,.2f} and its BIC {fit.bic:,.1f}."
    )
    starts = len(fit.start_log_likelihoods)
    return f"{finding} Of {starts} starts, {fit.starts_at_best} reached that maximum." if starts > 1 else finding
