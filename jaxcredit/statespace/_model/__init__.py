"""The base class of a user's model, and the recursions of each kind of system."""
