"""The packages that are timed."""

from dataclasses import dataclass
from typing import Literal

Runtime = Literal["python", "peer-python", "R"]


@dataclass(frozen=True)
class Contender:
    """A package, what runs it, and the file in `tasks/` that says how it is called."""

    name: str
    package: str
    runtime: Runtime
    tasks: str


EBLUP = Contender("eblup", "eblup", "python", "with_eblup")
LOOP = Contender("a loop over `.fit`", "eblup", "python", "with_loop")
SURVEY = Contender("R survey", "survey", "R", "with_survey")
SAE = Contender("R sae", "sae", "R", "with_sae")
FASTSAE = Contender("R fastsae", "fastsae", "R", "with_fastsae")
SVY_SAE = Contender("svy-sae", "svy_sae", "peer-python", "with_svy_sae")
SAMPLICS = Contender("samplics", "samplics", "peer-python", "with_samplics")
LME4 = Contender("R lme4", "lme4", "R", "with_lme4")
GLMMTMB = Contender("R glmmTMB", "glmmTMB", "R", "with_glmmtmb")
NUMPYRO = Contender("NumPyro", "numpyro", "python", "with_numpyro")
EMDI = Contender("R emdi", "emdi", "R", "with_emdi")
IMPORTS = Contender("`import pandas, jax` alone", "jax", "python", "with_imports")
