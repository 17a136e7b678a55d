"""Users' labelled data, checked and laid out for the kernels.

`preparation` makes a `Market` from a user's quotes, with the help of `by_date`, and `update` adds later ones to it.
`tabulation` turns a market into arrays for the paper's model, and `quote_arrays` for the quote model. `contracts`
counts the days of ISDA contracts.
"""
