"""Markov chains over the parameters, the intensity and the clock."""
