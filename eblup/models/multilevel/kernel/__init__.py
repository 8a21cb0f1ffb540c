"""The engine of the multilevel models, on arrays alone.

The linear predictor is `η = x'β + Σ σ_k z_k`, with standard normal effects z. For given standard
deviations θ, `quadrature` integrates the innermost effect out, and `laplace` finds the mode of the
rest and the marginal likelihood. `search` maximises that over θ, or places nodes to integrate over
it. `posterior` draws the effects at a node, and `prediction` turns the draws into area totals.
"""
