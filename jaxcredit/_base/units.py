"""Time is in years."""

TRADING_DAYS = 250
DAY = 1 / TRADING_DAYS
