"""A sample of the synthetic province, ready to fit."""

from design_based import MultiStage, Population, Stratified, Survey
from eblup.datasets._labour_force import labour_force


def labour_force_survey(*, clustered: bool = True, seed: int = 0) -> tuple[Survey, Population]:
    """A survey of the synthetic persons of `labour_force()`, and those persons as its population.

    Parameters
    ----------
    clustered
        By default the survey takes 6 PSUs from each stratum, in proportion to their size, and 20
        persons from each. With `False` it is a simple random sample of 40 persons in each stratum.
    seed
        Decides the sample. The population is always the same.

    Returns
    -------
    tuple of Survey and Population
        Both have the columns of `labour_force()`, and `area` as their areas. `survey.frame` has the
        sample's rows, with their `weight`.

    Examples
    --------
    >>> survey, population = labour_force_survey()
    >>> survey
    Survey(3,720 units in 18 areas; strata: 31, PSUs: 186)
    """
    persons = labour_force()
    design = (
        MultiStage("psu", 6, take=20, strata="stratum") if clustered else Stratified("stratum", 40)
    )
    return design.draw(persons, area="area", seed=seed), Population(persons, area="area")
