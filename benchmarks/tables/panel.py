"""Tables 1 and 2 of Chen, the false-alarm rate, and how far the circulant statistics are from the exact ones."""

import numpy as np
import pandas as pd

import jaxcredit as jc
from jaxcredit.panel._kernels.event_statistics import circulant_statistics, exact_statistics

# For ar, d, ma and the slope: the mean, the standard deviation, and how often the true value is rejected.
PAPER = {
    (15, 280): ([0.5874, 0.1007, 0.2881, 0.9997], [0.0732, 0.0674, 0.0477, 0.0148], [0.051, 0.096, 0.064, 0.041]),
    (20, 300): ([0.5915, 0.0988, 0.2907, 0.9999], [0.0587, 0.0555, 0.0398, 0.0124], [0.058, 0.076, 0.060, 0.048]),
    (25, 320): ([0.5934, 0.0993, 0.2932, 0.9997], [0.0475, 0.0433, 0.0305, 0.0104], [0.055, 0.073, 0.045, 0.051]),
}


def tables(options):
    estimates, power, types, common = {}, {}, {}, {"replicates": options.replicates, "seed": options.seed}
    for (units, length), published in PAPER.items():
        study, columns = jc.panel.study(units=units, length=length, **common), {}
        for name, values in zip(("mean", "std_dev", "rejected"), published, strict=True):
            columns |= {name: study.table()[name], f"paper_{name}": values}
        estimates[units, length] = pd.DataFrame(columns)
        shifts = np.arange(-4, 5) * 0.05
        power[units, length] = pd.DataFrame(
            {
                f"{shift:+.2f}": ((study.estimates - study.truth - shift).abs() > 1.96 * study.reported_errors).mean()
                for shift in shifts
            }
        )
        types[units, length] = study.rates().drop("any_event").to_dict() | {"failed": study.failed}
    yield "estimates", pd.concat(estimates, names=["units", "length"])
    yield "table-1-rejections-by-distance-from-the-truth", pd.concat(power, names=["units", "length", "parameter"])
    yield "table-2", pd.DataFrame(types).T.rename_axis(["units", "length"])

    clean = jc.panel.study(contamination=0, critical_value=None, **common)
    yield "clean-panels-at-the-default-critical-value", clean.rates().to_frame()

    model = jc.panel.ARFIMA(0.6, 0.1, 0.3)
    series = jc.inference.replicate(lambda key: model.simulate(key, 280), 256, seed=options.seed)
    gaps = np.abs(
        circulant_statistics(model, series, 3)[1] - exact_statistics(model, series, None, np.ones(280, bool), 3)[1]
    )[..., 28:-28]
    found = {"rms": np.sqrt((gaps**2).mean(axis=(0, 2))), "largest": gaps.max(axis=(0, 2))}
    yield "circulant-less-exact-t-away-from-the-ends", pd.DataFrame(found, ["AO", "IO", "LS"])
