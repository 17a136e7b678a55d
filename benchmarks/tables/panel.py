"""Tables 1 and 2 of Chen, the false-alarm rate, and how far the circulant statistics are from the exact ones."""

import numpy as np
import pandas as pd

import jaxcredit as jc
from jaxcredit.panel._kernels.circulant import circulant_statistics
from jaxcredit.panel._kernels.event_statistics import exact_statistics

# By (units, dates), and for ar, d, ma and the slope: the mean, the standard deviation, and how often the true value is
# rejected.
PAPER = {
    (15, 280): ([0.5874, 0.1007, 0.2881, 0.9997], [0.0732, 0.0674, 0.0477, 0.0148], [0.051, 0.096, 0.064, 0.041]),
    (20, 300): ([0.5915, 0.0988, 0.2907, 0.9999], [0.0587, 0.0555, 0.0398, 0.0124], [0.058, 0.076, 0.060, 0.048]),
    (25, 320): ([0.5934, 0.0993, 0.2932, 0.9997], [0.0475, 0.0433, 0.0305, 0.0104], [0.055, 0.073, 0.045, 0.051]),
}
DISTANCES = np.arange(-4, 5) * 0.05  # of the null hypotheses from the truth, as in Table 1


def beside_the_paper(study, published):
    columns = {}
    for name, values in zip(("mean", "std_dev", "rejected"), published, strict=True):
        columns[name] = study.table()[name]
        columns[f"paper_{name}"] = values
    return pd.DataFrame(columns)


def rejection_rates(study):
    """How often a 5% test rejects each parameter's true value plus each distance."""
    columns = {}
    for distance in DISTANCES:
        rejected = (study.estimates - study.truth - distance).abs() > 1.96 * study.reported_errors
        columns[f"{distance:+.2f}"] = rejected.mean()
    return pd.DataFrame(columns)


def circulant_errors(seed, length=280):
    """The difference in t by type, without the first and last tenth of the dates."""
    model = jc.panel.ARFIMA(ar=0.6, d=0.1, ma=0.3)
    series = jc.inference.replicate(lambda key: model.simulate(key, length), 256, seed=seed)
    circulant = circulant_statistics(model, series, 3).scores
    exact = exact_statistics(model, series, None, np.ones(length, bool), 3).scores
    margin = length // 10
    errors = np.abs(circulant - exact)[..., margin:-margin]
    columns = {"rms": np.sqrt((errors**2).mean(axis=(0, 2))), "largest": errors.max(axis=(0, 2))}
    return pd.DataFrame(columns, ["AO", "IO", "LS"])


def tables(options):
    settings = {"replicates": options.replicates, "seed": options.seed}
    studies = {(units, length): jc.panel.study(units=units, length=length, **settings) for units, length in PAPER}

    estimates = {size: beside_the_paper(study, PAPER[size]) for size, study in studies.items()}
    yield "estimates", pd.concat(estimates, names=["units", "length"])

    power = {size: rejection_rates(study) for size, study in studies.items()}
    yield "table-1-rejections-by-distance-from-the-truth", pd.concat(power, names=["units", "length", "parameter"])

    types = {size: {**study.rates().drop("any_event"), "failed": study.failed} for size, study in studies.items()}
    yield "table-2", pd.DataFrame(types).T.rename_axis(["units", "length"])

    clean = jc.panel.study(contamination=0, critical_value=None, **settings)
    yield "clean-panels-at-the-default-critical-value", clean.rates().to_frame()
    yield "circulant-less-exact-t-away-from-the-ends", circulant_errors(options.seed)
