"""The equations, as equinox modules."""
