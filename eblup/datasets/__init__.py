"""Seeded synthetic populations, in which every area's true value is known."""

from eblup.datasets._business import business
from eblup.datasets._labour_force import labour_force
from eblup.datasets._survey import labour_force_survey

__all__ = ["business", "labour_force", "labour_force_survey"]
