"""Writes one small file of each kind in the current format. Run it once for each new format; keep the older folders."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxcredit as jc
from jaxcredit.io._saved.nodes import KIND_NAMES
from jaxcredit.io._saved.schema import FORMAT_VERSION, SCHEMAS

AWKWARD = ["<script>alert(1)</script>", "=1+1", "Société $x$"]


class Level(jc.statespace.Model):
    """A user's model. The saved files hold its fields, so it must never change."""

    noise: jax.Array = jc.inference.parameter(jc.inference.Positive())
    drift: jax.Array = jc.inference.parameter(jc.inference.Positive())

    def system(self):
        return jc.filters.LinearGaussian(0.0, 1e4, 1.0, self.drift, 1.0, self.noise)


class Hidden(jc.statespace.Model):
    """The same goes for this one."""

    mean: jax.Array = jc.inference.parameter()

    particles = 200

    def system(self):
        return jc.filters.ParticleModel(
            start=jax.random.normal,
            move=lambda key, state, _: 0.5 * state + jax.random.normal(key),
            observation=lambda state: jc.filters.Normal(self.mean + state, 1.0),
        )


OWN_MODELS = [Level, Hidden]


def results():
    key, days = jax.random.key(0), pd.bdate_range("2024-01-01", periods=60)
    counting = jc.defaults.SwitchingCounts([0.2, 1.2], [0.1, 0.2], [0, 0.3], [[0.9, 0.1], [0.1, 0.9]])
    counts = pd.Series(counting.simulate(key, 96).counts, pd.period_range("2010-01", periods=96, freq="M"))
    slump = pd.Series(np.sin(np.arange(96)), counts.index, name=AWKWARD[0])
    yield counting
    yield (counted := jc.defaults.fit(counts, slump, starts=8))
    yield from (
        jc.defaults.assess(counted),
        counted.stress({"flat": slump[:3].to_frame().reset_index(drop=True)}, paths=1000),
    )
    yield jc.defaults.probability_bound(counts[:12], np.full(12, 500))
    yield jc.defaults.bootstrap_regimes(counts, replicates=8, starts=2)
    yield jc.defaults.study(case=1, length=96, replicates=8)

    vasicek = jc.spreads.Vasicek(0.03, 0.6, 0.01, -0.2, [4e-4, 3e-4, 2e-4, 4e-4], [3, 5, 7, 10])
    spreads = pd.DataFrame(np.array(vasicek.simulate(key, 60).spreads), days, [3, 5, 7, 10])
    spreads.iloc[24:27, 0] += 0.004
    search = jc.spreads.forward_search(spreads, replicates=64)
    yield from (vasicek, jc.spreads.CIR(0.03, 0.6, 0.1, -0.2, [4e-4], [5]), search, search.fit, search.envelope)

    noisy = jc.spreads.RobustVasicek(**vars(vasicek), persistence=0.9, tail=0.2)
    yield from (noisy, jc.spreads.RobustCIR(0.03, 0.6, 0.1, -0.2, [4e-4], [5], persistence=0.9))
    robust = [jc.spreads.forward_search(spreads, replicates=64, errors="robust")]

    changed, plain = (jc.cds.TimeChangedCIR(0.004, 0.5, -0.4, 0.3, alpha, 0.06) for alpha in (8.0, np.inf))
    quotes = pd.DataFrame(np.array(changed.simulate(key, 60, [1, 5], start=0.06, dates=days).spreads), days, [1, 5])
    comparison = jc.cds.compare_forecasts(quotes, changed, plain, holdout_from=days[30], particles=500)
    yield from (plain, comparison, comparison.filtered, jc.cds.sample(quotes, chains=2, draws=100, warmup=200))
    yield from (jc.cds.Priors(), jc.cds.Svensson([4, -2, 1, 3], [2, 9]), jc.cds.ZeroCurve([1, 10], [0.01, 0.03]))

    quoted = jc.cds.fit_quotes(quotes)
    yield from (quoted, quoted.risk(1e7), jc.cds.backtest(quotes, holdout_from=days[40]))
    yield from (quoted.hazard_curve(), quoted.hazard_curve().value(), quoted.model.filter(quotes, [1, 5]))

    yield from portfolio_results()

    process = jc.panel.ARFIMA(0.5)
    series = pd.DataFrame(np.array(process.simulate(key, 180)).reshape(3, 60).T, days, AWKWARD)
    series.iloc[30:, 1] += 12
    found = jc.panel.detect(series, d=0)
    robust.append(jc.panel.detect(series, d=0, errors="robust", seasonal=5))
    fit = jc.inference.maximize(process, series.iloc[:, 0], fixed=["d"])
    yield from (process, found, found.fit, fit)
    yield jc.inference.sample(fit.model, series.iloc[:, 0], fixed=["d"], chains=2, draws=50, warmup=100)
    yield jc.inference.BookResults(
        dict(enumerate([*small_kinds(counting, vasicek, changed, process), *robust])),
        {"x": "FitError"},
    )
    yield from own_results(key, days)


def portfolio_results():
    walks = 0.01 * np.exp(0.02 * np.random.default_rng(0).normal(size=(2, 200, 1)).cumsum(axis=1)) * [0.5, 1]
    days = pd.bdate_range("2024-01-01", periods=200)
    quotes = {name: pd.DataFrame(walk, days, [1, 5]) for name, walk in zip(AWKWARD, walks, strict=False)}
    positions = {"name": list(quotes), "notional": [1e7, -4e6], "maturity": [5, 3], "coupon": 0.01}
    yield (risk := jc.cds.portfolio_risk(quotes, positions, steps=2, paths=1000))
    yield from (risk.hedge(AWKWARD[1]), jc.cds.portfolio_backtest(quotes, positions, holdout_from=days[170], steps=2))


def own_results(key, days):
    """These files load only with `OWN_MODELS`."""
    level = Level(1.0, 0.3)
    yield (drawn := level.simulate(key, len(days)))
    series = pd.Series(np.array(drawn.observations), days, name=AWKWARD[0])
    series.iloc[24:26] += 10
    search = jc.statespace.forward_search(level, series, replicates=40)
    yield from (search, search.fit, search.envelope, jc.statespace.study(level, 60, replicates=8))

    hidden = pd.Series(np.array(Hidden(0.5).simulate(key, 20).observations), days[:20])
    yield from (jc.statespace.fit(Hidden(0.0), hidden), jc.inference.maximize(Hidden(0.0), hidden))


def small_kinds(counting, vasicek, changed, process):
    """What models' methods and the filters return, in one file."""
    key, filters = jax.random.key(0), jc.filters
    for model in (counting, vasicek):
        yield from (drawn := model.simulate(key, 5), model.filter(drawn[0]), model.smooth(drawn[0]))
    yield from (changed.simulate(key, 5), changed.legs(5, 0.01), process.forecast([1.0, 2.0, 0.0], 2))
    yield (linear := filters.LinearGaussian(0, 1, 0.5, 1, 1, 1))
    yield from (filters.kalman_filter(linear, [1.0]), filters.kalman_smoother(linear, [1.0]))
    yield from (regimes := filters.RegimeSwitching(counting.transition), filters.hamilton_filter(regimes, [[0, 1]]))
    still = filters.ParticleModel(jax.random.normal, lambda key, state, date: state, lambda state, date: state * date)
    yield filters.particle_filter(key, still, [1.0], particles=4)
    yield filters.particle_smoother(key, still, [1.0], particles=4)
    yield from (rate := jc.processes.Vasicek(0, 1, 1), rate.step(1), jc.processes.CIR(1, 1, 1))
    yield from (jc.processes.InverseGaussianClock(1), jc.processes.MarkovChain(counting.transition))


def schemas():
    return {name: sorted(schema.attributes) for name, schema in SCHEMAS.items()}


def figures(value):
    """Numbers that a loaded object must still give."""
    found = {}
    for name in ("params", "std_errors", "log_likelihood", "p_value"):
        if not callable(attribute := getattr(value, name, print)):
            found[name] = attribute
    is_exact = not isinstance(value, jc.inference.ParticleFit)  # particles follow JAX's random numbers
    if hasattr(value, "forecast") and hasattr(value, "summary") and is_exact:
        found["forecast"] = value.forecast(2).filter(
            regex="plug_in|lower|0.5" if not hasattr(value, "counts") else "plug_in"
        )
    if isinstance(value, jc.cds.QuoteFit):  # every format records the quote model's own forecast under this name
        found["recommended_forecast"] = found["forecast"]
        found["forecast"] = value.forecast(2, method="model")[0.5]
    if isinstance(value, jc.spreads.ForwardSearch):
        new = value.fit.spreads.tail(1).shift(1, freq="B") + np.array([0, 0, 0, 0.005])
        found["updated"] = value.update(new).fit.subset
    return {name: np.nan_to_num(np.ravel(each).astype(float)).tolist() for name, each in found.items()}


if __name__ == "__main__":
    jc.configure()
    folder, expected = Path(__file__).with_name(f"format-{FORMAT_VERSION}"), {}
    for value in results():
        jc.save(value, folder / f"{KIND_NAMES[type(value)]}.npz")
        expected[KIND_NAMES[type(value)]] = figures(value)
    (folder / "schemas.json").write_text(json.dumps(schemas(), indent=0) + "\n")
    (folder / "figures.json").write_text(json.dumps(expected) + "\n")
