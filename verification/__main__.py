"""Choose a check. Each keeps its finished cases in --out, and goes on from there when run again."""

import argparse
import importlib
from pathlib import Path

from terrakin.model.settings import MODELS
from verification.harness import Harness

parser = argparse.ArgumentParser(prog="python -m verification", description=__doc__)
checks = ["study", "calibration", "convergence", "hgdp", "coverage", "models", "expansion"]
checks += [
    "invented",
    "defaults",
    "misfits",
    "power",
    "microsatellites",
    "surfaces",
    "splits",
    "planted",
    "exploration",
    "conservation",
    "lineages",
    "lineage_effects",
    "migration",
    "scan",
    "reads",
    "unchanged",
    "weak_patterns",
    "habitats",
    "offset",
    "locate",
]
parser.add_argument("check", choices=checks)
parser.add_argument("--out", type=Path, default=Path("verification-results"))
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--every", type=int, default=1, metavar="N", help="run only each Nth case")
parser.add_argument("--model", choices=MODELS, default="binomial", help="what the study fits")
parser.add_argument("--data", type=Path, default=Path("../shared/data"), help="the third-party data")
parser.add_argument("--against", default="4120407", metavar="COMMIT", help="what `unchanged` compares with")
parser.add_argument("--jobs", type=int)
parser.add_argument("--scheduler", metavar="ADDRESS")
options = parser.parse_args()
check = importlib.import_module(f"verification.{options.check}")
check.run(Harness(options.out, options.jobs, options.scheduler), options)
