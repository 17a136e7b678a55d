"""Reports for results that belong to no one family."""

import numpy as np
import pandas as pd
from scipy import special

from jaxcredit._base.errors import listing
from jaxcredit.inference import Fit, Posterior, Study
from jaxcredit.inference.internal import ENOUGH_ESS, GOOD_R_HAT, fit_findings, title_of
from jaxcredit.report._inference_plots import plot_posterior, plot_study
from jaxcredit.report._influence import add_influence
from jaxcredit.report._page import Page, Plot, fit_summary, parameter_summary
from jaxcredit.report._style import Shade
from jaxcredit.report._tables import Column, Table

_POSTERIOR_COLUMNS = {
    "estimate": Column("posterior mean"),
    "std_error": Column("standard deviation"),
    "lower": Column("2.5% quantile"),
    "upper": Column("97.5% quantile"),
}
_STUDY_COLUMNS = {
    "truth": Column("true value"),
    "mean": Column("mean estimate"),
    "std_dev": Column("standard deviation"),
    "mean_error": Column("mean standard error"),
    "rejected": Column("true value rejected at 5%", ".1%"),
    "coverage": Column("95% intervals that held it", ".1%"),
}
_NOMINAL_COVERAGE = 0.95
_COVERAGE_LEVEL = 0.05  # of the test of all the parameters' coverage together


def fit_page(fit: Fit, shade: Shade) -> Page:
    page = Page(
        title=title_of(fit),
        result=fit,
        findings=fit_findings(fit),
        summary=fit_summary(fit),
        plots=[],
        tables=[Table("parameters", fit.table(), "Parameters", printed=True)],
        warnings=list(fit.warnings),
    )
    add_influence(page, fit, shade)
    return page


def posterior_plot(posterior: Posterior) -> Plot:
    caption = "Each chain's draws of each parameter. The chains' histograms should agree."
    return Plot("Posterior", caption, lambda: plot_posterior(posterior))


def posterior_page(posterior: Posterior) -> Page:
    finding = (
        f"Every parameter's draws are worth at least {posterior.ess.min():,.0f} independent ones (the effective sample "
        f"size; {ENOUGH_ESS} is enough). The largest R-hat, which is 1 if the chains agree, is "
        f"{posterior.r_hat.max():.3f} (up to {GOOD_R_HAT} is good)."
    )
    return Page(
        title=title_of(posterior),
        result=posterior,
        findings=[finding],
        summary={"parameters": parameter_summary(posterior), "converged": posterior.converged},
        plots=[posterior_plot(posterior)],
        tables=[Table("parameters", posterior.table(), "Parameters", printed=True, columns=_POSTERIOR_COLUMNS)],
        warnings=list(posterior.warnings),
    )


def study_page(study: Study) -> Page:
    summary = {
        "replicates": study.replicates,
        "failed": study.failed,
        "parameters": parameter_summary(study),
        "rates": study.rates().to_dict(),
        "converged": study.failed == 0,
    }
    parameters = study.table()
    rates = study.rates().to_frame().rename_axis("outcome")
    rates_in_words = rates.rename(index=lambda outcome: outcome.replace("_", " "))
    findings = [f"{study.title}: {study.replicates:,} replicates, of which {study.failed:,} failed."]
    shown = parameters
    if "coverage" in parameters and parameters["coverage"].notna().any():
        findings.append(_coverage_finding(study, parameters["coverage"].dropna()))
        summary["coverage"] = parameters["coverage"].to_dict()
        shown = parameters.drop(columns="rejected")  # it says the same
    tables = [
        Table("parameters", parameters, "Parameters", printed=True, columns=_STUDY_COLUMNS, view=shown),
        Table("rates", rates, "Outcomes", printed=True, view=rates_in_words),
        Table("replicates", study.estimates.join(study.outcomes).rename_axis("replicate")),
    ]

    plots = []
    has_standard_errors = "rejected" in parameters
    if has_standard_errors:
        caption = (
            "Each estimate's distance from the truth, in its own standard errors. If the estimates are unbiased and "
            "their standard errors are right, the bars follow the standard normal curve."
        )
        plots.append(Plot("Standardised estimates", caption, lambda: plot_study(study)))
    return Page(
        title=study.title,
        result=study,
        findings=findings,
        summary=summary,
        plots=plots,
        tables=tables,
        warnings=list(study.warnings),
    )


def _coverage_finding(study: Study, coverage: pd.Series) -> str:
    """Each parameter's count of intervals that held the truth gets a binomial test, with Bonferroni's correction."""
    intervals = study.standardized()[coverage.index].count()
    p_values = special.bdtr(np.round(coverage * intervals).astype(int), intervals, _NOMINAL_COVERAGE)
    too_low = coverage[p_values < _COVERAGE_LEVEL / len(coverage)]
    shares = " to ".join(dict.fromkeys([f"{coverage.min():.1%}", f"{coverage.max():.1%}"]))
    held = f"The 95% intervals held the true value in {shares} of the replicates."
    if too_low.empty:
        return f"{held} None falls short of 95% by more than chance would explain."
    names = listing(f"{name} ({share:.1%})" for name, share in too_low.items())
    return f"{held} They fall short by more than chance for {names}, so do not rely on those."
