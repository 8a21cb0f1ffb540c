"""The engine of the multilevel models, on arrays alone.

The linear predictor is `η = x'β + Σ σ_k z_k`, with standard normal effects z. For given standard
deviations θ, `quadrature` integrates the innermost effect out, and `laplace` finds the mode of the
rest and the marginal likelihood. `search` maximises that over θ, or places nodes to integrate over
it. `posterior` has the effects' moments and draws at a node, and `prediction` turns effects into
area totals. `projection` and `marginals` give each area's own posterior without draws.
"""
