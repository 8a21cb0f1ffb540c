"""The ratio model of Fuller and Harter."""
