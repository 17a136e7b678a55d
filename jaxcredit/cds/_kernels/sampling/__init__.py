"""Markov chains over the parameters, the intensity and the clock. The manual's page on the CDS sampler derives them.

Read them in this order:

- `gibbs`: the posterior and its letters, a chain's state, and the steps that both samplers share.
- `gaussian_paths`: filtering and drawing a linear Gaussian path, from which both build their proposals.
- `guided`: one sweep of the default sampler. `mixture`: one sweep of the paper's.
- `adaptation`: where chains start, and what warm-up tunes.
- `chain_runs`: many sweeps of many chains, and what is kept of them, such as the `residual_checks`.
"""
