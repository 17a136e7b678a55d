"""Reports for results that belong to no one family."""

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
}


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
    tables = [
        Table("parameters", parameters, "Parameters", printed=True, columns=_STUDY_COLUMNS),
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
        findings=[f"{study.title}: {study.replicates:,} replicates, of which {study.failed:,} failed."],
        summary=summary,
        plots=plots,
        tables=tables,
        warnings=list(study.warnings),
    )
