"""Each date's state from the quotes up to it."""
