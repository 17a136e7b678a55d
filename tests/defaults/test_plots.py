"""Each plot draws the numbers of its result, on labelled axes."""

import dataclasses

import equinox as eqx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcredit as jc


def lines_by_label(axes):
    return {line.get_label(): line for line in axes.lines}


def band_edges(band):
    """The lower and the upper edge of a filled band, at each x."""
    vertices = band.get_paths()[0].vertices
    heights = [vertices[vertices[:, 0] == x, 1] for x in np.unique(vertices[:, 0])]
    return [at_x.min() for at_x in heights], [at_x.max() for at_x in heights]


def bar_heights(axes):
    return [bar.get_height() for bar in axes.containers[0]]


def test_counts_are_drawn_in_their_most_probable_regime(fitted):
    (axes,) = jc.report.plot_counts(fitted, shade=[("2007-12", "2009-06")]).axes
    lines = lines_by_label(axes)
    most_probable = fitted.probabilities().idxmax(axis=1)
    for name in ("regime 1", "regime 2"):
        expected = fitted.counts[most_probable == name]
        assert_allclose(lines[name].get_ydata(), expected)
        assert (lines[name].get_xdata() == expected.index).all()
    assert_allclose(lines["fitted intensity"].get_ydata(), fitted.predictions()["smoothed"])
    assert axes.get_ylabel() == "defaults per month"
    assert [patch.get_label() for patch in axes.patches] == ["shaded periods"]


def test_each_regime_has_its_smoothed_area_and_filtered_line(fitted):
    figure = jc.report.plot_probabilities(fitted)
    for axes, name in zip(figure.axes, ("regime 1", "regime 2"), strict=True):
        _, top = band_edges(axes.collections[0])
        assert_allclose(top, fitted.probabilities("smoothed")[name])
        assert_allclose(lines_by_label(axes)["filtered"].get_ydata(), fitted.probabilities("filtered")[name])
        assert axes.get_ylabel() == f"P({name})"


def test_a_forecast_follows_the_recent_counts(fitted):
    forecast = fitted.forecast(alpha=0.1)
    top, bottom = jc.report.plot_count_forecast(fitted, forecast).axes
    lines = lines_by_label(top)
    assert_allclose(lines["count"].get_ydata(), fitted.counts.tail(36))
    assert_allclose(lines["one-step prediction"].get_ydata(), fitted.predictions()["one_step"].tail(36))
    assert_allclose(lines["forecast mean"].get_ydata(), forecast["mean"])
    assert (lines["forecast mean"].get_xdata() == forecast.index).all()

    (intervals,) = top.collections
    assert_allclose(np.array(intervals.get_segments())[:, :, 1], forecast[["lower", "upper"]])
    assert intervals.get_label() == "90% interval"

    dashed = [line.get_ydata() for line in bottom.lines if line.get_linestyle() == "--"]
    assert_allclose(np.transpose(dashed), forecast[["regime 1", "regime 2"]])
    assert (top.get_ylabel(), bottom.get_ylabel()) == ("defaults per month", "probability")


def assert_parts_add_up(fit, names):
    (axes,) = jc.report.plot_decomposition(fit).axes
    drawn = {label: line.get_ydata() for label, line in lines_by_label(axes).items()}
    assert list(drawn) == [*names, "total"]
    assert_allclose(np.transpose([drawn[name] for name in names]), fit.decomposition()[names])
    assert_allclose(sum(drawn[name] for name in names), drawn["total"])
    assert axes.get_ylabel() == "log intensity"


def test_the_drawn_parts_add_up_to_the_total(fitted, regression):
    assert_parts_add_up(fitted, ["baseline", "contagion"])
    assert_parts_add_up(regression, ["baseline", "systematic", "contagion"])


@pytest.mark.slow
def test_seasons_are_drawn_as_the_systematic_part(fitted):
    model = eqx.tree_at(lambda m: m.seasonal, fitted.model, np.array([0.3, -0.2]), is_leaf=lambda leaf: leaf is None)
    assert_parts_add_up(dataclasses.replace(fitted, model=model), ["baseline", "systematic", "contagion"])


def test_an_effect_is_drawn_under_its_covariates_name(regression):
    (axes,) = jc.report.plot_effects(regression).axes
    assert_allclose(axes.lines[0].get_ydata(), np.full(390, regression.params["effects"]))
    assert (axes.get_title("left"), axes.get_ylabel()) == ("spread", "effect of one unit")


def test_autocorrelations_stand_in_the_band_of_white_noise(fitted):
    figure = jc.report.plot_autocorrelations(fitted)
    expected = fitted.autocorrelations(36)
    for axes, column in zip(figure.axes, ("counts", "smoothed", "one_step"), strict=True):
        assert_allclose(bar_heights(axes), expected[column])
        assert axes.patches[0].get_height() == pytest.approx(2 * 1.96 / np.sqrt(390))
        assert axes.get_xlabel() == "lag in months"
    assert figure.axes[0].get_ylabel() == "autocorrelation"


def test_residual_checks_draw_the_residuals_their_variance_and_the_pit(fitted):
    over_time, variance, calibration = jc.report.plot_residual_checks(fitted).axes
    assert_allclose(over_time.lines[0].get_ydata(), fitted.residuals())

    predicted = fitted.predictions()["smoothed"].to_numpy()
    points = np.column_stack([predicted, (fitted.counts - predicted) ** 2])
    assert_allclose(variance.lines[0].get_xydata(), points)
    lowest_eighth = points[np.argsort(predicted)[:49]]
    assert_allclose(lines_by_label(variance)["group means"].get_xydata()[0], lowest_eighth.mean(axis=0))

    assert_allclose(bar_heights(calibration), fitted.pit())
    labels = [axes.get_ylabel() for axes in (over_time, variance, calibration)]
    assert labels == ["standard deviations", "squared error", "density"]


def test_each_scenario_has_its_fan_and_its_baseline(regression, spread_path):
    stress = regression.stress({"base": spread_path(0.0), "extreme": spread_path(4.0)}, uncertainty=False)
    figure = jc.report.plot_scenarios(stress)
    titles = [axes.get_title("left") for axes in figure.axes]
    assert titles == ["base", "extreme: not reliable", "mix: not reliable"]

    columns = {"median": "50%", "the baseline's median": "baseline_median", "99%": "99%", "99.9%": "99.9%"}
    for axes, name in zip(figure.axes, stress.totals.index, strict=True):
        path = stress.paths.loc[name]
        for label, column in columns.items():
            assert_allclose(lines_by_label(axes)[label].get_ydata(), path[column])
        wide, narrow = axes.collections
        assert_allclose(band_edges(wide), path[["5%", "95%"]].T)
        assert_allclose(band_edges(narrow), path[["25%", "75%"]].T)
    assert figure.axes[0].get_ylabel() == "cumulative defaults"
