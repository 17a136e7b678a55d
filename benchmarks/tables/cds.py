"""Table 5 and Figure 2 of Gordy and Szerszen."""

import numpy as np
import pandas as pd

import jaxcredit as jc

# Table 2.a: mu, kappa_p, kappa_q, sigma, alpha and the noise.
ALCOA = {
    "cir": (0.000829, 0.4794, -0.2526, 0.1877, np.inf, 0.1627),
    "time-changed": (0.000688, 0.6590, -0.3787, 0.2238, 7.1439, 0.1583),
}
# Table 5: quantiles of the next 5-year spread in bp, by model and by the intensity in bp.
PAPER = {
    ("cir", 5): [17.2, 17.6, 18.9, 20.0, 21.5, 23.3, 25.2, 28.9, 32.2],
    ("cir", 50): [42.7, 47.2, 54.1, 58.5, 63.6, 69.1, 74.3, 83.9, 90.9],
    ("time-changed", 5): [17.5, 17.5, 21.2, 22.5, 23.1, 23.7, 24.7, 32.7, 61.8],
    ("time-changed", 50): [17.5, 40.7, 68.8, 72.5, 74.3, 76.1, 79.3, 104.5, 177.6],
}


def tables(options):
    rows = {}
    for (name, intensity), published in PAPER.items():
        ours = 1e4 * jc.cds.forecast(jc.cds.TimeChangedCIR(*ALCOA[name]), intensity / 1e4).iloc[0]
        rows[name, intensity, "ours"] = ours.round(1)
        rows[name, intensity, "paper"] = pd.Series(published, ours.index)
    yield "table-5", pd.DataFrame(rows).T.rename_axis(["model", "intensity", "source"])

    curves = jc.cds.kurtosis(jc.cds.TimeChangedCIR(0.004, 0.2, 0.2, 0.1, np.inf, 0.0), seed=options.seed)
    jc.report.plot_kurtosis(curves).savefig(options.out / "cds-figure-2.png", dpi=130)
    yield "figure-2", curves
