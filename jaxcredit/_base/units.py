"""Units of time. Every model measures time in years."""

TRADING_DAYS = 250  # in a year: the usual round figure for the weekdays that are not holidays
DAY = 1 / TRADING_DAYS  # one trading day, in years
