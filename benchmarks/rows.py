"""What is timed beside the peers, and to what target. `spec.Row` says how to add a row."""

from dataclasses import replace
from functools import partial

from benchmarks import data
from benchmarks.contenders import (
    EMDI,
    FASTSAE,
    GLMMTMB,
    IMPORTS,
    LME4,
    LOOP,
    NUMPYRO,
    SAE,
    SAMPLICS,
    SURVEY,
    SVY_SAE,
)
from benchmarks.spec import FirstCall, Peer, Row

POVERTY = Row(
    "EB poverty rate, census of 1,000,000",
    task="poverty",
    data=partial(data.census, 1_000_000),
    options={"line": 5000},
    calls=4,
    # The peers simulate. 50 draws leave noise of about 0.03 of the spread between areas, and the
    # largest of 500 areas has about five times that.
    estimate_tolerance=0.3,
    peers=(Peer(SAE, calls=1, note="50 draws"), Peer(SVY_SAE, target=10, calls=3, note="50 draws")),
)

# glmmTMB has Laplace's approximation and the effects' modes, where eblup integrates.
BINOMIAL_ML = Row(
    "Binomial, area and PSU effects, ML fit, 100,000 units",
    task="multilevel_ml",
    data=partial(data.clustered_means, 100_000, 1000),
    calls=4,
    estimate_tolerance=0.5,
    peers=(Peer(GLMMTMB, target=30, calls=1),),
)

# svy-sae leaves out the finite-population correction.
NO_CORRECTION = {"finite": 0}

# 400 effective draws leave noise of 0.05 standard errors, and the largest of 900 areas has up to
# four times that. eblup's own draws add a little.
_against_nuts = partial(Row, calls=6, estimate_tolerance=0.25, mse_tolerance=0.05)
_nuts = partial(Peer, NUMPYRO, note="NUTS, 400 effective draws")

ROWS = {
    "fh-50": Row(
        "Fay-Herriot + MSE, 50 areas",
        task="fay_herriot",
        data=partial(data.areas, 50),
        calls=16,
        peers=(Peer(SAE, target=1.2, one_thread=True), Peer(FASTSAE), Peer(SVY_SAE, calls=3)),
    ),
    "fh-3000": Row(
        "Fay-Herriot + MSE, 3,000 areas",
        task="fay_herriot",
        data=partial(data.areas, 3000),
        peers=(
            Peer(SAE, target=200, calls=2),
            Peer(FASTSAE, target=1),
            Peer(SVY_SAE, target=1, calls=3),
            Peer(SAMPLICS, target=1, calls=1),
        ),
    ),
    "ner": Row(
        "Nested error + MSE, 100,000 units, 1,000 areas",
        task="nested_error",
        data=partial(data.units, 100_000, 1000),
        peers=(
            Peer(SAE, target=50, calls=3, note="no MSE"),
            Peer(SVY_SAE, target=20, calls=3, same_as=NO_CORRECTION),
        ),
    ),
    "ner-bootstrap": Row(
        "Nested error, 100,000 units, 1,000 areas, 200 bootstrap replicates",
        task="nested_error_bootstrap",
        data=partial(data.units, 100_000, 1000),
        options={"replicates": 200},
        calls=4,
        mse_tolerance=0.1,
        peers=(
            # B replicates cost B + 1 fits.
            Peer(
                SAE,
                target=1000,
                calls=1,
                options={"replicates": 5},
                scale=201 / 6,
                note="scaled from 5 replicates",
            ),
            Peer(SVY_SAE, target=25, calls=2, same_as=NO_CORRECTION),
        ),
    ),
    "jackknife": Row(
        "Jackknife of direct means, 20,000 units, 1,000 PSUs, recalibrated",
        task="jackknife_direct",
        data=partial(data.units_and_margins, 20_000, 100),
        estimate_tolerance=1e-7,
        mse_tolerance=1e-7,
        peers=(Peer(SURVEY, target=200, calls=1),),
    ),
    "jackknife-eblup": Row(
        "The same jackknife of the nested-error EBLUP",
        task="jackknife_eblup",
        data=partial(data.units_and_margins, 20_000, 100),
        peers=(
            Peer(
                SAE,
                target=200,
                calls=2,
                options={"strata": 2},
                scale=1001 / 21,
                note="refitting; scaled from 20 replicates",
                same_as={"strata": 2},
            ),
        ),
    ),
    "spatial": Row(
        "Spatial Fay-Herriot + MSE, 900 areas",
        task="spatial",
        data=partial(data.lattice, 30),
        calls=6,
        peers=(Peer(SAE, calls=2), Peer(FASTSAE, target=2)),
    ),
    # 50 draws leave noise of about 0.03 of the spread between areas, as in `POVERTY`.
    "eb-ten": Row(
        "EB, ten indicators, 50 draws, census of 25,000",
        task="ten_indicators",
        data=partial(data.census, 25_000, area_count=100, fraction=0.08),
        options=POVERTY.options,
        calls=4,
        estimate_tolerance=0.3,
        peers=(Peer(EMDI, calls=2),),
    ),
    "eb": POVERTY,
    "eb-bootstrap": replace(
        POVERTY,
        title="The same, each bootstrap replicate",
        options={**POVERTY.options, "replicates": 100},
        per_replicate_over=POVERTY,
        calls=3,
        # In standard errors, 50 draws leave noise of 1/√50 in each of 500 areas.
        estimate_tolerance=0.75,
        mse_tolerance=0.1,
        peers=(
            Peer(
                SVY_SAE,
                target=20,
                calls=2,
                options={"replicates": 10},
                note="from 10 replicates, eblup from 100",
            ),
        ),
    ),
    "multilevel-reml": Row(
        "Normal, area and PSU effects, REML fit, 100,000 units",
        task="multilevel_reml",
        data=partial(data.clustered_means, 100_000, 1000),
        calls=16,
        peers=(Peer(LME4, target=20, calls=6),),
    ),
    "multilevel-ml": BINOMIAL_ML,
    "multilevel-bayes": Row(
        "Binomial by Bayes, 100,000 units, intervals of 1,000 areas, census of 1,000,000",
        task="multilevel_bayes",
        data=partial(data.clustered, 100_000, 1000),
        calls=4,
        peers=(Peer(GLMMTMB, target=10, note="its ML fit alone", timed_in=BINOMIAL_ML),),
    ),
    "multilevel-nuts": _against_nuts(
        "The same, 5,000 units, 50 areas, census of 50,000",
        task="multilevel_bayes",
        data=partial(data.clustered, 5000, 50),
        peers=(_nuts(target=50),),
    ),
    "bym2": _against_nuts(
        "BYM2, binomial, with intervals, 900 areas",
        task="bym2",
        data=partial(data.mapped_counts, 30),
        peers=(_nuts(target=30),),
    ),
    "study": Row(
        "Study of 1,000 samples, 15 estimators and an EBLUP, with MSEs",
        task="study",
        data=data.labour_force,
        options={"replicates": 1000},
        calls=2,
        estimate_tolerance=1e-6,
        mse_tolerance=1e-6,
        peers=(Peer(LOOP, target=20, options={"replicates": 20}, scale=50, note="scaled from 20"),),
    ),
    "cold": Row(
        "Cold process: read 50 areas, fit, write",
        task="fit",
        data=partial(data.areas, 50),
        cold=True,
        calls=4,
        peers=(Peer(SAE), Peer(SVY_SAE, target=1.5)),
    ),
}

_SCRIPT = Row(
    "A whole script: read 50 areas, fit, write", "script", partial(data.areas, 50), cold=True
)

FIRST = {
    "first-script": FirstCall(_SCRIPT, IMPORTS, empty=1 / 2, kept=1 / 1.35, rounds=7),
    "first-fh-3000": FirstCall(ROWS["fh-3000"], SAE, empty=3, kept=15),
    "first-ner": FirstCall(ROWS["ner"], SAE, empty=2, kept=10),
    "first-eb-ten": FirstCall(ROWS["eb-ten"], EMDI, empty=2, kept=5),
}
