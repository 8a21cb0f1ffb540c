"""Empirical best prediction of poverty and inequality."""
