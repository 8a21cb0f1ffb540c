"""The rows of a population, held in memory or stored in Parquet, behind one interface."""
