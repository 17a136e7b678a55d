"""The posterior of the paper's model. `_kernels.sampling` has the samplers, and the manual derives them.

`run_chains` starts the chains near a rough maximum-likelihood fit, or resumes them from a checkpoint. It advances them
chunk by chunk until there are enough draws, and then labels what they kept. If a chain goes where the default table is
inexact, all of that starts again on a finer table.
"""

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, Unpack, get_args

import jax
import jax.random as jr
import numpy as np
import pandas as pd

from jaxcredit._base.checks import key_from, require_choice, require_model_name, require_whole
from jaxcredit._base.docstrings import document_options
from jaxcredit._base.errors import FitError
from jaxcredit._base.files import PathLike, require_writable
from jaxcredit._base.machine import require_memory
from jaxcredit._base.notes import warn
from jaxcredit._base.progress import progress_bar
from jaxcredit._base.transformations import USE_VECTOR_MAP, untraced
from jaxcredit.cds._analyses.fit import ModelName, rough_fit
from jaxcredit.cds._data.by_date import short_rate_changes
from jaxcredit.cds._data.market import Market, MarketOptions, QuoteTable
from jaxcredit.cds._data.preparation import prepare, require_enough_to_fit
from jaxcredit.cds._data.tabulation import on_fine_table, require_accurate_table, tabulate_market
from jaxcredit.cds._kernels.pricing.tabulated_quotes import TabulatedQuotes, fitted_spreads
from jaxcredit.cds._kernels.sampling import adaptation, chain_runs
from jaxcredit.cds._kernels.sampling.chain_runs import (
    CHUNK,
    SNAPSHOT_EVERY,
    ChainRun,
    LatentStates,
    SamplerName,
    SamplingJob,
)
from jaxcredit.cds._kernels.sampling.gibbs import ChainState
from jaxcredit.cds._kernels.sampling.residual_checks import CHECK_LABELS, CLOCK_CORRELATION
from jaxcredit.cds._model.intensity import TimeChangedCIR, has_clock
from jaxcredit.cds._model.priors import Priors
from jaxcredit.cds._results.intensity_posterior import IntensityPosterior, calendar_intensities
from jaxcredit.inference import Posterior
from jaxcredit.inference.internal import KEPT_PATHS, Checkpoint, StatePaths, posterior_fields
from jaxcredit.inference.internal_kernels import map_parameters, sequential_work
from jaxcredit.numerics.padding import pad

WARMUP = 800  # sweeps: 16 chunks, over which the tuning is revised nine times

_LEAST_WARMUP = 2 * CHUNK
_MOST_CHAINS = 256
# Draws from each chain, when their number is left to the diagnostics. It doubles from the first to the second.
_FIRST_DRAWS = 1000
_MOST_DRAWS = 16_000
# Generous allowances for each chain, with the copies that the diagnostics make.
_BYTES_A_DRAW = 400
_BYTES_A_DATE = 2000
_BAND = (0.025, 0.975)
_CHECKPOINT_LAYOUT = 2  # raise it when `ChainRun` changes, so that a checkpoint of another layout is not misread


class SamplingSettings(NamedTuple):
    """The options of `sample` that say how to sample."""

    priors: Priors
    sampler: SamplerName
    chains: int
    draws: int | None
    warmup: int
    seed: int
    progress: bool


@untraced(USE_VECTOR_MAP)
@document_options(MarketOptions)
def sample(
    spreads: QuoteTable,
    *,
    model: ModelName = "time-changed",
    priors: Priors | None = None,
    short_rate: pd.Series | np.ndarray | None = None,
    sampler: SamplerName = "guided",
    chains: int = 4,
    draws: int | None = None,
    warmup: int = WARMUP,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    **market: Unpack[MarketOptions],
) -> IntensityPosterior:
    """Draw the parameters, the intensity and the clock of `TimeChangedCIR` from their posterior.

    Args:
        spreads: Par spreads as decimals, one row a date and one column a maturity; NaN where missing.
        model: "time-changed", or "cir" for an infinite alpha.
        priors: By default `Priors()`, which are weak.
        short_rate: A series by date, with whose changes the intensity's innovations are correlated as a check. By
            default it is the discount curve's three-month yield.
        sampler: "guided", or "paper" for the paper's much slower scheme. Both have the same posterior.
        chains: How many independent chains, up to 256. They are spread over the devices.
        draws: Draws kept from each chain; at least 50. By default 1,000, doubled up to 16,000 until every parameter
            has an effective sample size of 400 and an R-hat of at most 1.01.
        warmup: Iterations spent on tuning each chain; at least 100, and rounded up to a multiple of 50.
        seed: Sets every random number.
        checkpoint: A file that holds the run as it goes. The same call resumes from it.
        progress: Show a progress bar on standard error.
        **market: Any of the following.

    Returns:
        The draws of the parameters with their diagnostics, the intensity and the clock by date in `states`, and the
        `residual_checks`.

    Raises:
        InputError: If fewer than 20 dates have quotes, or if the quotes never change.
        FitError: If a chain reaches parameters that cannot be priced.

    Examples:
        >>> import jax
        >>> import jaxcredit as jc
        >>> jc.configure()
        >>> truth = jc.cds.TimeChangedCIR(mu=0.004, kappa_p=0.5, kappa_q=-0.4, sigma=0.3, alpha=8.0, noise=0.06)
        >>> spreads = truth.simulate(jax.random.key(0), 250, [1, 3, 5, 10], start=0.06).spreads
        >>> posterior = jc.cds.sample(spreads, maturities=[1, 3, 5, 10], chains=2)
        >>> print(posterior.converged, round(posterior.params["noise"], 2))
        True 0.06
        >>> posterior.states[["intensity", "clock"]].shape
        (250, 2)
    """
    data = prepare(spreads, market)
    warn(*data.concerns)  # before the long wait for the chains
    settings = SamplingSettings(
        priors=Priors() if priors is None else priors,
        sampler=sampler,
        chains=chains,
        draws=draws,
        warmup=warmup,
        seed=seed,
        progress=progress,
    )
    posterior = run_chains(data, model, short_rate, settings, checkpoint)
    warn_of_posterior(posterior)
    return posterior


def warn_of_posterior(posterior: IntensityPosterior) -> None:
    """All but the warnings about the data, which are given before sampling."""
    warn(*(concern for concern in posterior._concerns() if str(concern) not in posterior._market.cautions))


def run_chains(
    market: Market,
    model: ModelName,
    short_rate: pd.Series | np.ndarray | None,
    settings: SamplingSettings,
    checkpoint_file: PathLike | None,
) -> IntensityPosterior:
    _require_valid(market, model, settings)
    if checkpoint_file is not None:
        require_writable(Path(checkpoint_file).parent)
    clocked = model == "time-changed"
    start_key, chain_key = jr.split(key_from(settings.seed))
    job = SamplingJob(
        key=chain_key,
        quotes=tabulate_market(market),
        priors=settings.priors,
        rate_changes=pad(short_rate_changes(market, short_rate), 0.0),
        sampler=settings.sampler,
        warmup_chunks=math.ceil(settings.warmup / CHUNK),
    )
    checkpoint = Checkpoint(checkpoint_file, (job, model, settings.chains, _CHECKPOINT_LAYOUT))
    saved_refinement, saved_run = checkpoint.read() or (0, None)

    def on_table(quotes: TabulatedQuotes, refinement: int) -> IntensityPosterior:
        if saved_run is not None and refinement == saved_refinement:
            run = chain_runs.restore(saved_run)
        else:
            rough = rough_fit(market, quotes, clocked)
            run = chain_runs.begin(adaptation.start_chains(start_key, rough, quotes, settings.chains, clocked), quotes)

        def after_chunk(run: ChainRun) -> None:
            _require_accurate_prices(run.states, market, quotes)
            checkpoint.write_now_and_then((refinement, run))

        run, parameters = _draw_enough(run, job._replace(quotes=quotes), model, settings, after_chunk)
        checkpoint.write((refinement, run))
        return _make_result(parameters, run, market, quotes)

    with sequential_work("The sampler"):
        return on_fine_table(market, on_table, first_refinement=int(saved_refinement))


def _require_valid(market: Market, model: ModelName, settings: SamplingSettings) -> None:
    require_choice(settings.sampler, "sampler", get_args(SamplerName))
    require_whole(settings.chains, "chains", 1, _MOST_CHAINS)
    require_whole(settings.warmup, "warmup", _LEAST_WARMUP)
    if settings.draws is not None:
        require_whole(settings.draws, "draws", CHUNK)
    require_model_name(model, get_args(ModelName))
    require_enough_to_fit(market)
    bytes_a_chain = _BYTES_A_DRAW * (settings.draws or _MOST_DRAWS) + _BYTES_A_DATE * len(market.spreads)
    require_memory(settings.chains * bytes_a_chain, "This run", "fewer draws")


def _draw_enough(
    run: ChainRun,
    job: SamplingJob,
    model: ModelName,
    settings: SamplingSettings,
    after_chunk: Callable[[ChainRun], None],
) -> tuple[ChainRun, Posterior]:
    """Advance to the draws that were asked for. If none were, double them until the diagnostics pass."""
    draws = settings.draws or _FIRST_DRAWS
    with progress_bar(None, None, "draws", settings.progress, desc=model, initial=int(run.chunks) * CHUNK) as bar:
        while True:
            sweeps = job.warmup_chunks * CHUNK + draws
            bar.total = sweeps
            while run.chunks * CHUNK < sweeps:
                run = chain_runs.advance(run, job)
                after_chunk(run)
                bar.update(CHUNK)

            parameters = _parameter_posterior(run, draws, clocked=model == "time-changed")
            # A resumed run may be further on. Its paths and sums are those of all its draws, so all must be used.
            uses_all_chunks = draws + CHUNK > len(run.draws) * CHUNK
            if settings.draws is not None or draws >= _MOST_DRAWS or (parameters.converged and uses_all_chunks):
                return run, parameters
            draws *= 2


def _require_accurate_prices(states: ChainState, market: Market, quotes: TabulatedQuotes) -> None:
    """A chain can profit from the table's errors, so each is checked before it has gone far."""
    for chain in range(len(states.path)):
        state = ChainState(*(field[chain] for field in states))
        if np.isfinite(state.point).all():
            require_accurate_table(market, quotes, state.model(), state.path)


def _parameter_posterior(run: ChainRun, draws: int, clocked: bool) -> Posterior:
    """The first `draws` of each chain, with their diagnostics."""
    values = np.concatenate(run.draws, axis=1)[:, :draws]  # by chain, draw and parameter
    may_be_infinite = np.array([field.name == "alpha" for field in dataclasses.fields(TimeChangedCIR)])
    if not (np.isfinite(values) | may_be_infinite).all():
        raise FitError("A chain left the range of finite numbers. Check the quotes for errors, or tighten the priors.")
    parameter_map, first_model = map_parameters(TimeChangedCIR(*values[0, 0]), [] if clocked else ["alpha"])
    fields = posterior_fields(parameter_map, first_model, values)
    return Posterior(**fields, diverging=np.zeros(values.shape[:2], dtype=bool))


def _make_result(parameters: Posterior, run: ChainRun, market: Market, quotes: TabulatedQuotes) -> IntensityPosterior:
    dates = market.spreads.index
    checks = np.concatenate(run.checks, axis=1).reshape(-1, len(CHECK_LABELS))  # one row a snapshot of any chain
    means = _in_reported_units(jax.tree.map(lambda total: total / len(checks), run.sums), market)
    kept = _in_reported_units(run.kept, market)
    with_paths = dataclasses.replace(parameters, _paths=_state_paths(kept, int(run.thinning), parameters, dates))
    return IntensityPosterior(
        **vars(with_paths),
        states=_state_table(parameters.model, means, kept, dates),
        residual_checks=_check_table(checks, has_clock(parameters.model)),
        _market=market,
        _error_persistence=_error_autocorrelation(parameters.model, means.path, market, quotes),
    )


def _in_reported_units(latent: LatentStates, market: Market) -> LatentStates:
    """Without the padding, with max(h, 0) for the intensity, and with the clock in business days a day."""
    length = len(market.spreads)
    return LatentStates(path=np.maximum(latent.path[..., :length], 0), elapsed=latent.elapsed[..., :length] / market.dt)


def _state_table(model: TimeChangedCIR, means: LatentStates, kept: LatentStates, dates: pd.Index) -> pd.DataFrame:
    business_band = np.quantile(kept.path, _BAND, axis=(0, 1))
    intensity, intensity_lower, intensity_upper = calendar_intensities(model, np.vstack([means.path, business_band]))
    clock_lower, clock_upper = np.quantile(kept.elapsed, _BAND, axis=(0, 1))
    columns = {
        "business_intensity": means.path,
        "intensity": intensity,
        "intensity_lower": intensity_lower,
        "intensity_upper": intensity_upper,
        "clock": means.elapsed,
        "clock_lower": clock_lower,
        "clock_upper": clock_upper,
    }
    return pd.DataFrame(columns, dates)


def _check_table(checks: np.ndarray, clocked: bool) -> pd.DataFrame:
    """A correlation with something constant, such as a flat short rate, is left out."""
    index = pd.MultiIndex.from_tuples(CHECK_LABELS, names=["residual", "statistic"])
    table = pd.DataFrame({"mean": checks.mean(axis=0), "std_dev": checks.std(axis=0)}, index)
    if not clocked:
        table = table.drop(CLOCK_CORRELATION)
    return table.dropna()


def _error_autocorrelation(model: TimeChangedCIR, path: np.ndarray, market: Market, quotes: TabulatedQuotes) -> float:
    """From one date to the next, over all maturities, at the posterior means."""
    fitted = np.asarray(fitted_spreads(model, quotes, pad(path, 0.0)))[: len(path)]
    errors = np.log(market.spreads / fitted)
    return float(np.nan_to_num((errors * errors.shift()).stack().mean() / (errors**2).stack().mean()))


def _state_paths(kept: LatentStates, thinning: int, parameters: Posterior, dates: pd.Index) -> StatePaths:
    """The paths that a saved posterior holds: thinned further, in single precision, and numbered by their draws."""
    chains, draws = parameters.diverging.shape
    draw_numbers = np.arange(SNAPSHOT_EVERY - 1, draws, SNAPSHOT_EVERY * thinning)
    chosen = slice(0, len(draw_numbers), math.ceil(len(draw_numbers) * chains / KEPT_PATHS))

    def by_chain(snapshots: np.ndarray) -> np.ndarray:
        return snapshots[chosen].swapaxes(0, 1).astype(np.float32)

    values = {"business_intensity": by_chain(kept.path), "clock": by_chain(kept.elapsed)}
    return StatePaths(dates, draw_numbers[chosen], values)
