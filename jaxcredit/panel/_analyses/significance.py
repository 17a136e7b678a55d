"""An event's p-value: the probability of so large a statistic anywhere in a panel that has no events.

The critical value assumes normal innovations. The p-value instead takes them to be Student's t, with the tail
ξ = 1 / degrees of freedom and the scale s that the other values show. A panel of n cells then has on average

    E = n P(|Student's t| > |t|) + (m − n) 2Φ(−|t|)

statistics beyond |t|, where m is the number of independent statistics that it is worth. One extreme innovation raises
all the statistics of its cell at once, so the heavy tail counts once a cell, and the other m − n count as normal. The
p-value is 1 − exp(−E), averaged over the posterior of ξ and s.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxcredit.numerics.student import degrees_of_freedom

ByEvent = Float[np.ndarray, " event"]
ByLaw = Float[np.ndarray, " law"]

# The posterior is computed on a grid of laws.
_TAILS = np.linspace(0, 0.5, 41)  # ξ: from the normal to 2 degrees of freedom
_SCALE_STEPS = np.linspace(-5, 5, 21)  # in standard errors, around the s that matches the median
_LOG_MEDIAN_STD_ERROR = 1.2  # times 1 / √n, for the log of the median of n absolute normal values
_LEAST_SCALE_STEP = 0.002  # keeps the grid from shrinking to a point in a very large panel
_NEGLIGIBLE_PROBABILITY = 1e-6

# The search has taken out the values beyond the critical value, so only the body of the law is fitted.
_BODY_SHARE = 0.85  # of the critical value
_NARROWEST_BODY = 3.0  # standard deviations. A narrower one would say too little about the tail
_BINS = 30


class TailPosterior(NamedTuple):
    """The posterior of the standardised innovations' law, as a list of Student's t laws."""

    probabilities: ByLaw
    tails: ByLaw  # ξ
    scales: ByLaw  # s

    @property
    def degrees_of_freedom(self) -> float:
        """At the posterior mean of ξ."""
        return float(degrees_of_freedom(self.probabilities @ self.tails))

    def exceedance(self, t: ByEvent, concentration: ByEvent) -> Float[np.ndarray, "event law"]:
        """The probability that one statistic exceeds |t|, under each law.

        A statistic that averages many innovations is nearer to normal. Its excess kurtosis is theirs times its
        `concentration` κ, which lies between 0 and 1. So its law is taken to have the tail κ ξ and the scale s^κ.
        """
        tails = self.tails * concentration[:, None]
        scales = self.scales ** concentration[:, None]
        return 2 * special.stdtr(degrees_of_freedom(tails), -np.abs(t)[:, None] / scales)


def fit_tails(standardised_errors: np.ndarray, critical_value: float) -> TailPosterior:
    """From a histogram of the absolute errors, under laws that are truncated to the body.

    Half of the prior is on the normal, and half is flat on ξ.
    """
    sizes = np.abs(standardised_errors[~np.isnan(standardised_errors)])
    body = max(_BODY_SHARE * critical_value, _NARROWEST_BODY)
    counts, edges = np.histogram(sizes, _BINS, (0, body))

    # The grid has the axes (tail, scale).
    nu = degrees_of_freedom(_TAILS)[:, None]
    median = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
    log_scale_step = _LOG_MEDIAN_STD_ERROR / np.sqrt(counts.sum() + 1) + _LEAST_SCALE_STEP
    scales = median / special.stdtrit(nu, 0.75) * np.exp(_SCALE_STEPS * log_scale_step)

    mass_up_to_edges = special.stdtr(nu[..., None], edges / scales[..., None]) - 0.5
    bin_probabilities = np.diff(mass_up_to_edges) / mass_up_to_edges[..., -1:]
    log_likelihoods = np.log(bin_probabilities + 1e-300) @ counts
    log_priors = np.log(np.where(_TAILS == 0, len(_TAILS), 1))[:, None]
    posterior = special.softmax(log_likelihoods + log_priors)

    kept = posterior > _NEGLIGIBLE_PROBABILITY
    return TailPosterior(
        probabilities=posterior[kept] / posterior[kept].sum(),
        tails=np.broadcast_to(_TAILS[:, None], kept.shape)[kept],
        scales=scales[kept],
    )


def independent_statistics(critical_value: float, alpha: float) -> float:
    """m: the number of independent normal statistics of which any would exceed this value with probability alpha."""
    return -np.log1p(-alpha) / (2 * special.ndtr(-critical_value))


def p_values(tails: TailPosterior, t: ByEvent, concentration: ByEvent, cells: float, statistics: float) -> ByEvent:
    """The posterior mean of 1 − exp(−E), for n `cells` and m `statistics`."""
    normal_exceedance = 2 * special.ndtr(-np.abs(t))[:, None]
    E = cells * tails.exceedance(t, concentration) + (statistics - cells) * normal_exceedance
    return -np.expm1(-E) @ tails.probabilities


def expected_events(tails: TailPosterior, critical_value: float, cells: float) -> float:
    """The number of cells that the tails alone would put beyond the critical value."""
    (exceedance,) = tails.exceedance(np.array([critical_value]), concentration=np.ones(1))
    return float(cells * exceedance @ tails.probabilities)


def shift_concentration(whitening: np.ndarray, shorter_side: np.ndarray) -> ByEvent:
    """κ = Σx⁴ / (Σx²)² for a level shift, where x is its whitened pattern over so many dates.

    Under white noise that is one over their number. Near a unit root the shift is one innovation, and κ is near 1.
    """
    squares = np.cumsum(whitening) ** 2
    by_length = np.cumsum(squares**2) / np.cumsum(squares) ** 2
    return by_length[np.maximum(shorter_side, 1) - 1]
