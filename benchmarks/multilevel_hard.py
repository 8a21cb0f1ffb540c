"""`Multilevel` on seeded hard problems: few areas, rare outcomes, no variance, near separation.

    python -m benchmarks.multilevel_hard [--problems N] [--first SEED] [--method bayes|ml]

A problem fails if it raises, or leaves a value that is not finite or not possible.
"""

import argparse
from collections import Counter

from tests.models.multilevel.cases import hard_problem, outcome_of


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--method", default="bayes")
    arguments, outcomes = parser.parse_args(), Counter[str]()
    for seed in range(arguments.first, arguments.first + arguments.problems):
        outcome = outcome_of(*hard_problem(seed), arguments.method)
        outcomes[outcome] += 1
        if outcome != "sound":
            print(seed, outcome, flush=True)
    print(dict(outcomes))
    return int(set(outcomes) != {"sound"})


if __name__ == "__main__":
    raise SystemExit(main())
