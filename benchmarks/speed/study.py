"""A study of a user's model beside a loop over statsmodels, on one core: `python -m benchmarks.speed.study`.

Both fit local-level models of 200 dates from the true values, with standard errors. Ours also draws the series, and is
timed once compiled. statsmodels fits a share of the same series, by its quickest optimiser that reaches our estimates.
"""

import warnings

import jax
import numpy as np
import statsmodels.api as sm

import jaxcredit as jc
from benchmarks.speed.harness import timed
from benchmarks.speed.microtiming import use_one_core

DATES = 200
REPLICATES = 1000
PEER_REPLICATES = 100
TRUTH = (1.0, 0.5)
SAME_ESTIMATE = 0.02  # in standard errors


class Level(jc.statespace.Model):
    noise: jax.Array = jc.inference.parameter(jc.inference.Positive())
    drift: jax.Array = jc.inference.parameter(jc.inference.Positive())

    def system(self):
        return jc.filters.LinearGaussian(0.0, 1e8, 1.0, self.drift, 1.0, self.noise)


def draw(key, truth):
    data_key, _ = jax.random.split(key)  # as `study` does
    return truth.simulate(data_key, DATES).observations


def peer_fit(values, method):
    model = sm.tsa.UnobservedComponents(values, "llevel")
    model.ssm.initialize_approximate_diffuse(1e8)
    fit = model.fit(TRUTH, method=method, disp=False)
    return fit.params, fit.bse


def main():
    print(use_one_core())
    warnings.simplefilter("ignore")
    truth = Level(*TRUTH)

    def ours():
        return jc.statespace.study(truth, DATES, replicates=REPLICATES)

    cold, result = timed(ours)
    warm = min(timed(ours)[0] for _ in range(3))
    series = jc.inference.replicate(draw, PEER_REPLICATES, truth)
    peer_seconds = []
    for method in ("lbfgs", "bfgs"):
        seconds, fits = timed(lambda method=method: [peer_fit(values, method) for values in series])
        gaps = (np.array(fits)[:, 0] - result.estimates[:PEER_REPLICATES]) / result.reported_errors[:PEER_REPLICATES]
        if gaps.abs().max(axis=None) < SAME_ESTIMATE:
            peer_seconds.append(seconds * REPLICATES / PEER_REPLICATES)
    peer = min(peer_seconds)
    print("| Ours cold, s | Ours warm, s | statsmodels, s | Ratio, warm | Ratio, cold |")
    print(f"| {cold:.1f} | {warm:.2f} | {peer:.1f} | {peer / warm:.0f} | {peer / cold:.1f} |")


if __name__ == "__main__":
    main()
