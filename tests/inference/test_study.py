import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcredit as jc

ERRORS = np.random.default_rng(0).normal(size=(300, 2)) * [
    1.0,
    3.0,
]  # the second has standard errors that are too small
CONVERGED = np.arange(300) >= 10


@pytest.fixture(scope="module")
def study():
    truth = pd.Series({"mean": 1.0, "scale": 2.0})
    return jc.inference.Study(
        title="Normal values",
        truth=truth,
        estimates=truth + 0.1 * pd.DataFrame(ERRORS, columns=truth.index),
        reported_errors=pd.DataFrame(0.1, range(300), truth.index),
        outcomes=pd.DataFrame({"converged": CONVERGED, "on_bound": False}),
    )


def test_the_table_leaves_out_the_replicates_that_failed(study):
    table = study.table()
    assert study.failed == 10
    np.testing.assert_allclose(table["bias"], 0.1 * ERRORS[CONVERGED].mean(axis=0))
    np.testing.assert_allclose(table["rejected"], (abs(ERRORS[CONVERGED]) > stats.norm.ppf(0.975)).mean(axis=0))


def test_the_plot_draws_the_standardised_estimates_under_the_normal_curve(study):
    figure = jc.report.plot_study(study)
    for panel, name, errors in zip(figure.axes, study.truth.index, ERRORS[CONVERGED].T, strict=True):
        bars = panel.patches[0].get_data()
        counts, _ = np.histogram(errors, bars.edges)
        np.testing.assert_allclose(bars.values * np.diff(bars.edges), counts / len(errors))
        curve = panel.lines[0]
        np.testing.assert_allclose(curve.get_ydata(), stats.norm.pdf(curve.get_xdata()))
        assert panel.get_title("left") == name
    assert figure.get_supxlabel() == "(estimate − truth) / standard error"
    assert figure.get_supylabel() == "density"
