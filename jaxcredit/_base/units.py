"""Time is in years."""

TRADING_DAYS = 250  # in a year
DAY = 1 / TRADING_DAYS
