"""The equations. "The paper" is Gordy and Szerszen (2015), and equation numbers are its own.

- `intensity`, `priors`: the paper's model, and the priors of its posterior.
- `quote_model`, `quote_steps`: our model of quotes around that intensity, and one date of its filter.
- `survival`, `legs`: exact default probabilities and prices.
- `default_table`: the same prices from a table, which is what every fit, filter and sampler uses.
- `discount`, `schedule`: discount curves, and the dates of coupons.
"""
