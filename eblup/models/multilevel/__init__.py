"""Multilevel models: any family of outcome, with effects of areas, PSUs and further groups."""
