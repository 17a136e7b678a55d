"""Time is in years, and spreads are decimals a year."""

TRADING_DAYS = 250
DAY = 1 / TRADING_DAYS

FINEST_TICK = 1e-6  # quotes count as rounded to a hundredth of a basis point at best
LEVELS = (0.001, 0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99, 0.999)  # of the quantiles that forecasts give
