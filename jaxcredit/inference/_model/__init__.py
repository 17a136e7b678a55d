"""A model's parameters: how they are declared, constrained, fixed and laid out as one vector."""
