"""Filters as scans: arrays in, arrays out. Internal."""
