"""Fay-Herriot models over a map, and over time."""
