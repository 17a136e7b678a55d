"""The default sampler against the paper's scheme and NumPyro's NUTS, and the auxiliary filter against a bootstrap one.

The paper's scheme and the NumPy filter are our own. NUTS gets our pricing, the clock integrated out, a start inside
the posterior and its variances as the mass matrix. Set-up counts the start, compilation and warm-up. The samplers
run on 250 dates: ours for 20,000 draws or more, and each until its ESS is 100 or for five minutes. The quotes are
simulated at the paper's estimates for Ford, since on real ones neither peer came near that ESS. So are the filters'.
"""

import time
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.speed.harness import Row, cold_and_warm, isolated, scaled, timed
from jaxcredit.cds._data.tabulation import tabulate_market

WANTED_ESS = 400  # the times of the samplers are scaled to this...
WANTED_VARIANCE = 0.01  # ...and those of the filters to this variance of the log-likelihood
FILTER_RUNS = 40
FORD = (0.004147, 0.3299, -0.6419, 0.339, 7.5902, 0.1801)
SAMPLED_DATES = 250
LEAST_ESS = 100
MOST_SECONDS = 300
WARMUP_CHUNKS = 16  # the default warm-up
NUTS_WARMUP = 300


class DrawSummary(NamedTuple):
    """Of each parameter."""

    mean: np.ndarray
    variance: np.ndarray
    ess: np.ndarray


def simulated(length):
    import jax

    import jaxcredit as jc
    from jaxcredit.cds._data.preparation import prepare

    jc.configure(cache=False)
    spreads = jc.cds.TimeChangedCIR(*FORD).simulate(jax.random.key(0), length, start=0.05).spreads
    return prepare(spreads, {"maturities": [1, 2, 3, 5, 7, 10]})


def summarize(draws):
    import arviz

    ess = np.array([float(arviz.ess(column[None])) for column in draws.T])
    return DrawSummary(mean=draws.mean(axis=0), variance=draws.var(axis=0), ess=ess)


def enough(draws, seconds):
    return seconds > MOST_SECONDS or summarize(draws).ess.min() >= LEAST_ESS


def chain(sampler, chunks, start):
    began = time.perf_counter()
    import jax

    import jaxcredit as jc
    from jaxcredit.cds._analyses.fit import rough_fit
    from jaxcredit.cds._kernels.sampling import adaptation, chain_runs

    market = simulated(SAMPLED_DATES)
    quotes = tabulate_market(market)
    model = rough_fit(market, quotes, True) if start is None else jc.cds.TimeChangedCIR(*start)
    job = chain_runs.SamplingJob(
        key=jax.random.key(0),
        quotes=quotes,
        priors=jc.cds.Priors(),
        rate_changes=np.arange(quotes.length) % 2.0,
        sampler=sampler,
        warmup_chunks=WARMUP_CHUNKS,
    )
    run = chain_runs.begin(adaptation.start_chains(jax.random.key(1), model, quotes, 1, True), quotes)
    for _ in range(job.warmup_chunks):
        run = chain_runs.advance(run, job)
    set_up = time.perf_counter() - began
    seconds = 0.0
    while not seconds or not enough(np.concatenate(run.draws, axis=1)[0], seconds):
        for _ in range(chunks):
            spent, run = timed(lambda run=run: chain_runs.advance(run, job))
            seconds += spent
    draws = np.concatenate(run.draws, axis=1)[0]
    return set_up, seconds, (summarize(draws), draws, run.kept.path[:, 0])


def nuts(draws, paths):
    import jax
    import jax.numpy as jnp
    from numpyro.infer.hmc import hmc

    import jaxcredit as jc
    from jaxcredit.processes.internal import business_clock

    market = simulated(SAMPLED_DATES)
    priors = jc.cds.Priors()
    quotes = tabulate_market(market)
    length = len(market.spreads)
    logged = np.arange(6) != 2  # a position is the six parameters, all but kappa_q in logs, and then the path

    def natural(position):
        return jnp.where(logged, jnp.exp(position[..., :6]), position[..., :6])

    def potential(position):
        model = jc.cds.TimeChangedCIR(*natural(position))
        path = position[6:]
        errors = quotes.errors(quotes.tabulate(model, True), jnp.pad(path, (0, quotes.length - length)))
        drift, variance = model._local_moments(path[:-1])
        total = business_clock.step_log_density(jnp.diff(path), drift, variance, quotes.dt, model.alpha).sum()
        total -= (path[0] - quotes.start_mean) ** 2 / quotes.start_variance / 2
        total -= ((errors**2).sum() / 2 + priors.noise[1]) / model.noise**2
        total -= (quotes.dates.observed.sum() + 2 * priors.noise[0]) * position[5]
        total += position[1] - (model.kappa_p / priors.kappa_p[1]) ** 2 / 2
        return -total - priors._log_density(position[np.array([0, 2, 3, 4])])

    free = np.where(logged, np.log(np.abs(draws)), draws)
    variances = np.r_[free.var(axis=0), paths[:, :length].var(axis=0)]
    begin, step = hmc(potential_fn=potential)
    options = {"step_size": 0.01, "inverse_mass_matrix": variances, "adapt_mass_matrix": False, "max_tree_depth": 8}
    state = begin(jnp.r_[free[-1], paths[-1, :length]], NUTS_WARMUP, rng_key=jax.random.key(0), **options)
    compiling, step = timed(lambda: jax.jit(step).lower(state).compile())
    seconds = []
    kept = []
    while len(kept) % 1000 or not kept or not enough(np.array(kept[NUTS_WARMUP:]), sum(seconds)):
        spent, state = timed(lambda state=state: jax.block_until_ready(step(state)))
        seconds.append(spent)
        kept.append(np.asarray(state.z[:6]))
    summary = summarize(np.asarray(natural(np.array(kept[NUTS_WARMUP:]))))
    return compiling + sum(seconds[:NUTS_WARMUP]), sum(seconds[NUTS_WARMUP:]), (summary,)


def auxiliary(particles, runs):
    import jax

    import jaxcredit as jc
    from jaxcredit.cds._kernels.filtering import particle_filters

    quotes = tabulate_market(simulated(500))
    model = jc.cds.TimeChangedCIR(*FORD)

    def once(seed=0):
        return float(
            particle_filters.auxiliary_filter(jax.random.key(seed), model, quotes, particles, True).log_likelihood.sum()
        )

    compiling = cold_and_warm(once)[0] if runs > 1 else 0.0
    seconds, values = timed(lambda: [once(seed) for seed in range(runs)])
    return compiling, seconds / runs, (values, quotes, np.asarray(quotes.tabulate(model, True)))


def bootstrap(quotes, table, particles):
    mu, kappa, _, sigma, alpha, noise = FORD
    dt = float(quotes.dt)
    bend = float(quotes.bend)
    highest = quotes.intensities[-1]
    dates = quotes.dates
    protection = np.einsum("mjt,jk->tmk", dates.legs.protection, table)
    premium = np.einsum("mjt,jk->tmk", dates.legs.premium, table)

    def once(seed):
        rng = np.random.default_rng(seed)
        total = 0.0
        level = rng.normal(quotes.start_mean, quotes.start_variance**0.5, particles)
        for t in np.flatnonzero(dates.active):
            place = 2 * np.log1p(np.clip(level, 0, highest) / bend) / np.log1p(highest / bend) - 1
            basis = np.polynomial.chebyshev.chebvander(place, table.shape[1] - 1).T
            observed = dates.observed[:, t]
            spreads = (
                protection[t, observed] @ basis / (dates.legs.annuity[observed, t, None] - premium[t, observed] @ basis)
            )
            logs = -((dates.log_quotes[observed, t, None] - np.log(spreads)) ** 2).sum(axis=0) / noise**2 / 2
            weights = np.exp(logs - logs.max())
            total += logs.max() + np.log(weights.mean()) - observed.sum() * np.log(2 * np.pi * noise**2) / 2
            places = (rng.random() + np.arange(particles)) / particles
            level = level[np.searchsorted(np.cumsum(weights)[:-1] / weights.sum(), places)]
            elapsed = rng.wald(dt, alpha * dt**2, particles)
            shocks = sigma * np.sqrt(np.maximum(level, 1e-5) * elapsed) * rng.standard_normal(particles)
            level = level + (mu - kappa * level) * elapsed + shocks
        return total

    seconds, values = timed(lambda: [once(seed) for seed in range(FILTER_RUNS)])
    return 0.0, seconds / FILTER_RUNS, values


def compare(options, cores):
    cores = cores[-1:]  # one chain, and one filter, use one core
    mine = isolated(chain, "guided", 400, None, cores=cores)
    (mean, variance, ess), draws, paths = mine.answer
    peers = {
        "the paper's scheme": isolated(chain, "paper", 120, mean, cores=cores),
        "NumPyro's NUTS": isolated(nuts, draws, paths, cores=cores),
    }
    for name, theirs in peers.items():
        other, _, other_ess = theirs.answer[0]
        gap = np.abs(mean - other) / np.sqrt(variance * (1 / ess + 1 / other_ess))
        yield Row(
            f"{WANTED_ESS} effective draws of the worst parameter, on {SAMPLED_DATES} dates",
            name,
            scaled(mine, WANTED_ESS / ess.min()),
            scaled(theirs, WANTED_ESS / other_ess.min()),
            gap.max() < 4,
            f"means differ by at most {gap.max():.1f} Monte Carlo errors; ESS {ess.round()} and {other_ess.round()}",
            other_ess.min() >= LEAST_ESS,
        )

    yield compare_filters(cores)


def compare_filters(cores):
    mine = isolated(auxiliary, 1500, FILTER_RUNS, cores=cores)
    theirs = isolated(bootstrap, *mine.answer[1:], 10_000, cores=cores)
    large = isolated(auxiliary, 100_000, 1, cores=cores)
    values = pd.DataFrame({"ours": mine.answer[0], "peer": theirs.answer})
    centres = values.mean() + values.var() / 2  # the likelihood is unbiased, so its log is low by half its variance
    return Row(
        f"a log-likelihood with variance {WANTED_VARIANCE} over 500 dates",
        "our NumPy bootstrap filter",
        scaled(mine, max(values["ours"].var() / WANTED_VARIANCE, 1)),  # fewer particles would not scale evenly
        scaled(theirs, values["peer"].var() / WANTED_VARIANCE),
        abs(centres.diff().iloc[1]) < 4 * np.sqrt(values.var().sum() / FILTER_RUNS),
        f"log-likelihoods {centres.round(2).tolist()}, standard deviations {values.std().round(3).tolist()}; "
        f"100,000 particles give {large.answer[0][0]:.2f} in {large.run_seconds:.0f} s with compilation, and "
        f"{large.peak_mb:.0f} MB",
    )
