"""Reports for results that belong to no one family."""

from jaxcredit.inference import Fit, Posterior, Study
from jaxcredit.inference.internal import title_of
from jaxcredit.report._inference_plots import plot_posterior, plot_study
from jaxcredit.report._page import Page, Plot, fit_summary, parameter_summary
from jaxcredit.report._tables import Table


def fit_page(fit: Fit) -> Page:
    findings = fit._paragraphs()[0].splitlines()[1:]
    tables = [Table("parameters", fit.table(), "Parameters", printed=True)]
    return Page(title_of(fit), fit, findings, fit_summary(fit), [], tables, list(fit.warnings))


def posterior_plot(posterior: Posterior) -> Plot:
    return Plot(
        "Posterior", "Each chain's draws of each parameter. They should agree.", lambda: plot_posterior(posterior)
    )


def posterior_page(posterior: Posterior) -> Page:
    return Page(
        title_of(posterior),
        posterior,
        [f"The least ESS is {posterior.ess.min():.0f}, and the largest R-hat {posterior.r_hat.max():.3f}."],
        {"parameters": parameter_summary(posterior), "converged": posterior.converged},
        [posterior_plot(posterior)],
        [Table("parameters", posterior.table(), "Parameters", printed=True)],
        list(posterior.warnings),
    )


def study_page(study: Study) -> Page:
    summary = {
        "replicates": study.replicates,
        "failed": study.failed,
        "parameters": parameter_summary(study),
        "rates": study.rates().to_dict(),
        "converged": study.failed == 0,
    }
    caption = "Each estimate's distance from the truth in its own standard errors, against the standard normal."
    return Page(
        study.title,
        study,
        [f"{study.title}: {study.replicates:,} replicates, of which {study.failed:,} failed."],
        summary,
        [Plot("Standardised estimates", caption, lambda: plot_study(study))] if "rejected" in study.table() else [],
        [
            Table("parameters", study.table(), "Parameters", printed=True),
            Table("rates", study.rates().to_frame().rename_axis("outcome"), "Outcomes", printed=True),
            Table("replicates", study.estimates.join(study.outcomes).rename_axis("replicate")),
        ],
        list(study.warnings),
    )
