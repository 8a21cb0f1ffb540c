"""The hierarchical Bayes forms of the two basic models."""
