"""Read the areas, fit, write: a script that calls the library."""

import sys

import pandas as pd

import eblup

areas = pd.read_csv(f"{sys.argv[1]}/areas.csv")
fit = eblup.FayHerriot("y ~ x1 + x2 + x3 + x4 + x5").fit_areas(areas, area="area", variance="v")
fit.table.to_csv(sys.argv[2], index=False)
