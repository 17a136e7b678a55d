"""The tables of a default-count report: what each CSV file holds, and how a reader sees it."""

import pandas as pd

from jaxcredit._base import calendars
from jaxcredit.defaults import Assessment, CountFit, ProbabilityBound, StressTest
from jaxcredit.defaults.internal import count_words, interval_name, is_more_than_noise, probability_words
from jaxcredit.report._tables import Column, Table, format_cell

_WHOLE = ",.0f"

_CRITERIA_COLUMNS = {
    "mse": Column("residual mean square", ".2f"),
    "log_likelihood": Column("log likelihood", ",.1f"),  # without a hyphen, a terminal can wrap it
    "flagged": Column("estimates in doubt"),  # those on a bound, or unidentified
}


def fit_tables(fit: CountFit, regimes: pd.DataFrame, scores: pd.DataFrame, forecast: pd.DataFrame) -> list[Table]:
    """The first three are shown. The others have a row for every date, and are only written."""
    probabilities = [fit.probabilities(kind).add_prefix(f"{kind} ") for kind in ("predicted", "filtered", "smoothed")]
    one_step_residuals = fit.residuals("one_step").rename("one_step_residual")
    predictions = pd.concat([fit.predictions(), fit.residuals(), one_step_residuals, fit.decomposition()], axis=1)
    tables = [
        Table("parameters", fit.table(), "Parameters", printed=True),
        _regimes_table(regimes, calendars.period_name(fit.counts.index)),
        forecast_table("forecast", forecast, "The fitted model's forecast"),
        Table("probabilities", pd.concat(probabilities, axis=1).rename_axis("date")),
        Table("predictions", predictions.join(scores).rename_axis("date")),
    ]
    if fit.covariates is not None:
        tables.append(Table("effects", fit.effects().rename_axis("date")))
    return tables


def _regimes_table(regimes: pd.DataFrame, period: str) -> Table:
    columns = {
        "mean_count": Column(f"mean defaults per {period}"),
        "stationary": Column("share of the time", ".1%"),
        "stationary_error": Column("its standard error", ".1%"),
        "duration": Column(f"mean duration ({period}s)", ",.1f"),
        "duration_error": Column("its standard error", ",.1f"),
        "contagion": Column("contagion", ".3f"),
        "contagion_error": Column("its standard error", ".3f"),
        "z": Column("z statistic", ".2f"),
        "p_value": Column("one-sided p-value", "p"),
    }
    return Table("regimes", regimes, "Regimes, with tests of contagion that take the model as given", columns=columns)


def forecast_table(name: str, forecast: pd.DataFrame, title: str) -> Table:
    """For the fitted model's forecast or the recommended one. A flag is too long for a cell; the findings have it."""
    interval = interval_name(forecast)
    columns = {
        "mean": Column("mean"),
        "lower": Column(f"{interval} from", _WHOLE),
        "median": Column("median", _WHOLE),
        "upper": Column(f"{interval} to", _WHOLE),
        "99%": Column("99% point", _WHOLE),
        "99.9%": Column("99.9% point", _WHOLE),
        "plug_in": Column("plug-in forecast"),
        "firms": Column("firms at risk", _WHOLE),
        "default_probability": Column("default probability"),
    }
    for field in forecast.filter(like="regime ").columns:
        columns[field] = Column(f"probability of {field}", ".0%")

    view = forecast.drop(columns="flag", errors="ignore").copy()
    view["mean"] = view["mean"].map(count_words)
    if "plug_in" in view:
        view["plug_in"] = view["plug_in"].map(count_words)
    if "default_probability" in view:
        view["default_probability"] = view["default_probability"].map(probability_words)
    title += " of the defaults on each date"
    if "flag" in forecast:
        title += " (flagged as not reliable)"
    return Table(name, forecast, title, columns=columns, view=view)


def candidates_table(assessment: Assessment) -> Table:
    title = "The models that the recommended forecast can draw on, in sample"
    return Table("candidates", assessment.candidates, title, columns={"weight": Column("weight in the pool", ".0%")})


def bound_table(bound: ProbabilityBound) -> Table:
    title = f"The default probability of one firm in one {calendars.period_name(bound.counts.index)}"
    return Table("probability-bound", bound.table(), title, view=bound.table().map(probability_words))


def stress_tables(stress: StressTest, prefix: str) -> list[Table]:
    """Only the summary is shown. It has a column for each scenario, which fits the page."""
    by_measure = stress.totals.drop(columns="flag").rename(columns=lambda name: name.replace("_", " ")).T
    view = pd.DataFrame({name: _scenario_cells(stress, name) for name in stress.totals.index})
    summary = Table(
        f"{prefix}scenario-summary",
        by_measure.rename_axis(index="measure", columns=None),
        f"Total defaults in each scenario, under {stress.title}",
        columns={name: Column(name) for name in stress.totals.index},  # a user's name keeps its underscores
        view=view.rename_axis("measure"),
    )
    return [Table(f"{prefix}scenarios", stress.totals), summary, Table(f"{prefix}scenario-paths", stress.paths)]


def _scenario_cells(stress: StressTest, name: str) -> dict[str, str]:
    """One scenario's column, by the heading of each row. How it differs from its baseline comes first."""
    row = stress.totals.loc[name]
    has_baseline = "baseline" in row  # a result that was saved in format 2 has none
    cells = {}
    if has_baseline:
        significant = is_more_than_noise(stress, name)
        cells["extra defaults over its baseline, on average"] = count_words(row["excess"])
        cells["more than noise"] = format_cell(significant)
        interval = f"{count_words(row['excess_lower'])} to {count_words(row['excess_upper'])}"
        cells["95% interval for those extra defaults"] = format_cell(None) if significant is None else interval
        cells["its baseline"] = row["baseline"]
    cells |= {
        "flagged as not reliable": format_cell(bool(row["flag"])),
        "weight in the mix": f"{row['weight']:.0%}",
        "mean": count_words(row["mean"]),
        "median": f"{row['50%']:,.0f}",
        "50% interval": f"{row['25%']:,.0f} to {row['75%']:,.0f}",
        "90% interval": f"{row['5%']:,.0f} to {row['95%']:,.0f}",
        "99% point": f"{row['99%']:,.0f}",
        "99.9% point": f"{row['99.9%']:,.0f}",
        "expected shortfall beyond 99%": count_words(row["shortfall 99%"]),
        "expected shortfall beyond 99.9%": count_words(row["shortfall 99.9%"]),
    }
    if has_baseline:
        cells |= {
            "the baseline's mean": count_words(row["baseline mean"]),
            "the baseline's median": f"{row['baseline 50%']:,.0f}",
            "the baseline's 90% interval": f"{row['baseline 5%']:,.0f} to {row['baseline 95%']:,.0f}",
            "the baseline's 99.9% point": f"{row['baseline 99.9%']:,.0f}",
        }
    return cells


def comparison_table(name: str, frame: pd.DataFrame, title: str) -> Table:
    """For `compare_regimes` and `compare_models`."""
    title += " (lower AIC and BIC are better)"
    view = frame.drop(columns="df", errors="ignore")
    return Table(name, frame, title, printed=True, columns=_CRITERIA_COLUMNS, view=view)


def selection_table(frame: pd.DataFrame) -> Table:
    columns = {"covariate": Column("covariate added"), "contagion_p_value": Column("p-value of no contagion", "p")}
    return Table("covariate-selection", frame, "Covariates chosen one after another", printed=True, columns=columns)


def covariate_comparison_table(frame: pd.DataFrame) -> Table:
    """The frame has three columns for each regime, which no page could hold. The view has a row for each instead."""
    regimes = len(frame.filter(like="effect[").columns)
    rows = [
        {
            "covariate": name,
            "aic": fit["aic"],
            "bic": fit["bic"],
            "converged": fit["converged"],
            "regime": regime,
            "effect": fit[f"effect[{regime}]"],
            "p_value": fit[f"p_value[{regime}]"],
            "contagion_p_value": fit[f"contagion_p_value[{regime}]"],
        }
        for name, fit in frame.iterrows()
        for regime in range(1, regimes + 1)
    ]
    columns = {
        "effect": Column("effect of one unit"),
        "p_value": Column("p-value of no effect", "p"),
        "contagion_p_value": Column("p-value of no contagion", "p"),
    }
    title = "Covariates compared, one at a time (lower AIC and BIC are better)"
    return Table("covariate-comparison", frame, title, printed=True, columns=columns, view=pd.DataFrame(rows))
