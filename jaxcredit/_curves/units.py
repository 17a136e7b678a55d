"""Spreads are decimals a year."""

FINEST_TICK = 1e-6  # a hundredth of a basis point: no quote is taken to be more exact
