"""The mathematics of the spatial models, on arrays alone."""
