"""Compare this checkout with a release: python benchmarks/against_release.py COMMIT [CASE ...]

Each side runs the same cases in a process of its own, and they take turns. The table gives the
least processor time of each, and whether they reached the same models and log-likelihoods.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from accuracy import AHN, AS_GLMMPEN, BONDELL, FIRST_SEED, IBRAHIM, header, row
from designs import design
from speed_cases import CASES, REAL

import mixbayes as mb

ROOT = Path(__file__).parents[1]
ROUNDS = 3


def built(name, **options):
    case = CASES[name]
    return [mb.Model(case.formula, case.data(), case.family, **(case.options or {}) | options)]


def drawn(name, count):
    return [design(name).model(FIRST_SEED + k) for k in range(count)]


def cases():
    """Yield each case's name, a function that builds its models, and the verb with its options."""
    for name in [*REAL, "small", "big", "serial, ar1", "serial, ar1, uneven"]:
        yield f"fit {name}", lambda name=name: built(name), mb.fit, {}
    zeros = {"zero_inflation": "~ FoodTreatment", "dispersion": "~ SexParent"}
    yield "select owls with zeros", lambda: built("owls", **zeros), mb.select, {}
    for name in ("star", "verbagg", "dietox"):
        yield f"select {name}", lambda name=name: built(name), mb.select, {}
    for name in [*BONDELL, *AHN, *IBRAHIM, "logit", "poisson"]:
        yield f"select {name}", lambda name=name: drawn(name, 4), mb.select, {}
    yield "select glmmpen10", lambda: drawn("glmmpen10", 3), mb.select, AS_GLMMPEN
    for method in ("mcem", "moment", "profile", "cholesky_em"):
        yield f"{method} bondell2", lambda: drawn("bondell2", 2), mb.select, {"method": method}
    yield "mcem poisson", lambda: drawn("poisson", 1), mb.select, {"method": "mcem"}
    yield "repair epil", lambda: built("epil"), mb.select, {"repair": True}
    yield "test dietox", lambda: built("dietox"), mb.select, {"test": "Cu"}
    yield "average bondell2", lambda: drawn("bondell2", 2), mb.average, {}


def serve():
    """Run each case that is named on standard input, and answer with a line of JSON."""
    warnings.simplefilter("ignore", mb.MixbayesWarning)
    known = {name: rest for name, *rest in cases()}
    for line in sys.stdin:
        build, verb, options = known[line.strip()]
        models, start = build(), time.process_time()
        results = [verb(model, **options) for model in models]
        seconds = time.process_time() - start
        results = [each.select() if verb is mb.average else each for each in results]
        found = [seconds, [each.formula for each in results], [each.loglik for each in results]]
        print(json.dumps(found), flush=True)


def compare(release, names):
    command, pipes = [sys.executable, __file__, "--serve"], subprocess.PIPE
    sides = [
        subprocess.Popen(
            command, stdin=pipes, stdout=pipes, text=True, env=os.environ | {"PYTHONPATH": str(top)}
        )
        for top in (release, ROOT)
    ]

    def ask(side, name):
        print(name, file=side.stdin, flush=True)
        return json.loads(side.stdout.readline())

    header("Case", "Release s", "Now s", "Ratio", "Same terms", "Largest change in log-likelihood")
    ratios = []
    for name in names:
        rounds = [[ask(side, name) for side in sides] for _ in range(ROUNDS)]
        old, new = (min(each) for each in zip(*rounds))
        ratios.append(new[0] / old[0])
        change = np.abs(np.subtract(new[2], old[2])).max()
        row(
            name,
            f"{old[0]:.3f}",
            f"{new[0]:.3f}",
            f"{ratios[-1]:.2f}",
            old[1] == new[1],
            f"{change:.1g}",
        )
    print(f"\nThe median ratio is {np.median(ratios):.2f}.")
    for side in sides:
        side.communicate()


if __name__ == "__main__" and sys.argv[1:] == ["--serve"]:
    serve()
elif __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("cases", nargs="*", metavar="CASE", help="part of a name; default: all")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        files = subprocess.check_output(["git", "archive", arguments.commit, "mixbayes"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=files, check=True)
        chosen = arguments.cases or [""]
        compare(folder, [name for name, *_ in cases() if any(part in name for part in chosen)])
