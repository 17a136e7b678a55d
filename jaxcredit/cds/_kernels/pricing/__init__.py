"""Spreads and values from an intensity."""
