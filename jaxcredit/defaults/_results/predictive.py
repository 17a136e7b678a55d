"""The law of a count given the earlier ones, and the measures of how well it predicts.

That law is a mixture, with one component for each pair of the previous regime and the current one (equation 3.7 of
Berentsen, Bulla, Maruotti and Støve). Below, Y is a count with that law, p and F are its probabilities and its
distribution function, and y is the count that came. A component has the mean μ and perhaps the dispersion φ.

The PIT histogram and the scores are those of Czado, Gneiting and Held (2009).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxcredit.defaults._model.switching_counts import SwitchingCounts

ByComponent = Float[np.ndarray, "*time component"]

# A sum over all counts stops this many standard deviations, plus this many counts, from each component's mean.
_REACH = 12
_GRID_POINTS = 400  # over each component's range. A range with fewer counts than this is summed exactly
_NEGLIGIBLE_WEIGHT = 1e-12
_HARMLESS_MEAN = 0.5  # for a component of zero weight, whose own mean may have overflowed
_TINY = 1e-300  # in place of 0, under a logarithm or a division
_NEARLY_ONE = 1 - 1e-16


class PoissonMixture(NamedTuple):
    """Each date's mixture of Poisson laws, or of negative binomial ones if there is a dispersion.

    The methods take counts whose last axis is the date.
    """

    weights: ByComponent
    means: ByComponent
    dispersion: Float[np.ndarray, " component"] | None

    def component_variances(self) -> ByComponent:
        """μ, or μ + μ² / φ."""
        if self.dispersion is None:
            return self.means
        return self.means + self.means**2 / self.dispersion

    def cdf(self, count: np.ndarray) -> np.ndarray:
        """F(count)."""
        return (self.weights * self._component_cdf(count)).sum(axis=-1)

    def quadratic_and_ranked_scores(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each date's scores. Written as below, their infinite sums do not involve y, which may be far in the tail.

        quadratic:    Σₖ p(k)² − 2 p(y)
        ranked:       Σₖ (F(k) − 1{y ≤ k})² = E|Y − y| − Σₖ F(k) (1 − F(k))
        """
        sums_of_squares = np.empty(len(counts))
        spreads = np.empty(len(counts))
        for date in range(len(counts)):
            law = self._on_date(date)
            grid = law._grid()
            widths = np.gradient(grid)  # how many counts each point stands for
            cumulative = law.cdf(grid)
            sums_of_squares[date] = widths @ (cumulative - law.cdf(grid - 1)) ** 2
            spreads[date] = widths @ (cumulative * (1 - cumulative))
        probabilities = self.cdf(counts) - self.cdf(counts - 1)
        return sums_of_squares - 2 * probabilities, self._mean_distance(counts) - spreads

    def _on_date(self, date: int) -> "PoissonMixture":
        kept = self.weights[date] > _NEGLIGIBLE_WEIGHT
        dispersion = None if self.dispersion is None else self.dispersion[kept]
        return PoissonMixture(self.weights[date, kept], self.means[date, kept], dispersion)

    def _grid(self) -> np.ndarray:
        """For one date: every count where the components are narrow, and an even grid over each where they are wide."""
        reach = _REACH * np.sqrt(self.component_variances()) + _REACH
        return np.unique(np.linspace(np.maximum(self.means - reach, 0), self.means + reach, _GRID_POINTS).round())

    def _mean_distance(self, count: np.ndarray) -> np.ndarray:
        """E|Y − y| = y (2 F(y) − 1) + E[Y] − 2 E[Y 1{Y ≤ y}].

        In each component the last expectation is μ F*(y − 1). For a Poisson law F* is F. For a negative binomial one it
        is F with φ + 1 successes in place of φ, at the same probability of success.
        """
        partial_mean = (self.weights * self.means * self._component_cdf(count - 1, extra_successes=1)).sum(axis=-1)
        return count * (2 * self.cdf(count) - 1) + mixture_mean(self) - 2 * partial_mean

    def _component_cdf(self, count: np.ndarray, extra_successes: int = 0) -> np.ndarray:
        """By the incomplete gamma and beta functions, with the component as a new last axis."""
        count = np.asarray(count)[..., None]
        shape = np.maximum(count, 0) + 1
        if self.dispersion is None:
            values = special.gammaincc(shape, self.means)
        else:
            success_probability = self.dispersion / (self.dispersion + self.means)
            values = special.betainc(self.dispersion + extra_successes, shape, success_probability)
        return np.where(count >= 0, values, 0.0)


class BinomialMixture(NamedTuple):
    """Each date's mixture of binomial laws, or of beta-binomial ones if there is a dispersion.

    A component has n firms and the default probability q = μ / n. The methods take counts whose last axis is the date.
    """

    weights: ByComponent
    means: ByComponent
    dispersion: Float[np.ndarray, " component"] | None
    firms: Float[np.ndarray, " time"]

    def component_variances(self) -> ByComponent:
        """μ (1 − q) (1 + (n − 1) ρ), where ρ = q / (φ + q) is the correlation of any two firms' defaults."""
        firms = self.firms[..., None]
        probability = self.means / firms
        correlation = 0 if self.dispersion is None else probability / (self.dispersion + probability)
        return self.means * (1 - probability) * (1 + (firms - 1) * correlation)

    def cdf(self, count: np.ndarray) -> np.ndarray:
        """F(count), by adding up the probabilities. A count may be −1."""
        capped = np.minimum(count, self.firms).astype(int)
        values = np.empty(capped.shape)
        for date in range(len(self.firms)):
            wanted = capped[..., date]
            from_minus_one = np.append(0, self._probabilities(date, wanted.max()).cumsum())
            values[..., date] = from_minus_one[wanted + 1]
        return values

    def quadratic_and_ranked_scores(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each date's Σₖ p(k)² − 2 p(y) and Σₖ (F(k) − 1{y ≤ k})², summed directly."""
        far_tail = (self.means + _REACH * np.sqrt(self.component_variances())).max(axis=1) + _REACH
        highest = np.minimum(np.maximum(far_tail, counts), self.firms).astype(int)
        quadratic = np.empty(len(counts))
        ranked = np.empty(len(counts))
        for date, count in enumerate(counts.astype(int)):
            probabilities = self._probabilities(date, highest[date])
            reached = np.arange(len(probabilities)) >= count
            quadratic[date] = probabilities @ probabilities - 2 * probabilities[count]
            ranked[date] = ((probabilities.cumsum() - reached) ** 2).sum()
        return quadratic, ranked

    def _probabilities(self, date: int, highest: int) -> np.ndarray:
        """p(0), …, p(highest) on one date. `count_laws` has the formulas."""
        counts = np.arange(highest + 1)[:, None]
        firms = self.firms[date]
        probability = np.clip(self.means[date] / firms, _TINY, _NEARLY_ONE)
        if self.dispersion is None:
            log_kernel = counts * np.log(probability) + (firms - counts) * np.log1p(-probability)
        else:
            phi = self.dispersion
            psi = phi * (1 - probability) / probability
            log_kernel = special.betaln(counts + phi, firms - counts + psi) - special.betaln(phi, psi)
        return np.exp(log_kernel + log_binomial_coefficient(firms, counts)) @ self.weights[date]


CountMixture = PoissonMixture | BinomialMixture


def mixture_of_pairs(
    model: SwitchingCounts,
    probabilities: Float[np.ndarray, "time previous regime"],
    means: Float[np.ndarray, "time previous regime"],
    exposure: np.ndarray | None,
    rows: slice | np.ndarray,
) -> CountMixture:
    """The laws on some `rows`, from the probability and the mean of each date's pairs of regimes."""
    components = model.regimes**2
    weights = probabilities[rows].reshape(-1, components)
    means = np.where(weights > 0, means[rows].reshape(-1, components), _HARMLESS_MEAN)
    dispersion = None if model.dispersion is None else np.tile(np.asarray(model.dispersion), model.regimes)
    if model.link == "log":
        return PoissonMixture(weights, means, dispersion)
    assert exposure is not None
    return BinomialMixture(weights, means, dispersion, firms=exposure[rows])


def mixture_mean(law: CountMixture) -> np.ndarray:
    return (law.weights * law.means).sum(axis=-1)


def variance_within_components(law: CountMixture) -> np.ndarray:
    """The variance that would be left, on average, if the regimes were known."""
    return (law.weights * law.component_variances()).sum(axis=-1)


def mixture_variance(law: CountMixture) -> np.ndarray:
    """The variance within the components, plus that of their means."""
    distances = law.means - mixture_mean(law)[..., None]
    return (law.weights * (law.component_variances() + distances**2)).sum(axis=-1)


def pit_heights(law: CountMixture, counts: np.ndarray, bins: int) -> np.ndarray:
    """The non-randomised PIT histogram, as a density: 1 in every bin for calibrated predictions.

    Each date spreads its weight evenly from F(y − 1) to F(y).
    """
    lower = law.cdf(counts - 1)[:, None]
    upper = law.cdf(counts)[:, None]
    inner_edges = np.linspace(0, 1, bins + 1)[1:-1]
    weight_below_edge = np.clip((inner_edges - lower) / np.maximum(upper - lower, _TINY), 0, 1).mean(axis=0)
    return np.diff(weight_below_edge, prepend=0, append=1) * bins


def log_binomial_coefficient(n: float, k: np.ndarray) -> np.ndarray:
    """log C(n, k) = −log(n + 1) − log B(k + 1, n − k + 1), where B is the beta function."""
    return -np.log1p(n) - special.betaln(k + 1, n - k + 1)
