"""Run every part, or those named, and print Markdown tables. Figures go to docs/figures."""

import argparse
import importlib
import os
import platform
import sys
import warnings
from importlib.metadata import version

SPEED = ("published", "blocks", "residuals", "smooths", "structured", "outcomes", "templates", "genetics", "paper")
PARTS = (*SPEED, "peers", "scale", "honesty", "silent", "calibration", "template_calibration", "constants")

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
parser.add_argument(
    "--only",
    nargs="+",
    metavar="NAME",
    help="some of the models of published or peers, tables of paper or scale, or modules for constants",
)
parser.add_argument("--no-stan", action="store_true", help="leave `sample` out of published")
arguments = parser.parse_args()
parts = arguments.parts or PARTS
if unknown := set(parts) - set(PARTS):
    parser.error(f"there is no part {', '.join(unknown)}")
if arguments.only and (len(parts) > 1 or parts[0] not in ("published", "peers", "paper", "scale", "constants")):
    parser.error("--only goes with one part: published, peers, paper, scale or constants")

os.environ["MPLBACKEND"] = "agg"
warnings.simplefilter("ignore", FutureWarning)
libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "stanli"))
print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, {libraries}")
for part in parts:
    options = {"only": arguments.only} if arguments.only else {}
    if part == "published":
        options["stan"] = not arguments.no_stan
    importlib.import_module(f"benchmarks.{part}").main(**options)
sys.exit(importlib.import_module("benchmarks.measure").verdict())
