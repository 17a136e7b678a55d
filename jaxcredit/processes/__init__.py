"""Stochastic processes: moments, bond prices and exact draws. Internal."""
