"""`python -m tests.chaos`: the long chaos runs. Exits with 1 if the ledger broke a promise."""

import argparse
import sys
import tempfile

from tests.chaos.driver import run, run_budgets
from tests.chaos.rigs import CLUSTER_FAULTS, FAULTS, LEARNING_FAULTS, SABOTAGE, ClusterRig, Rig

# By part: what it is, its rig, its faults, and its share of the decisions and of the faults.
PARTS = {
    "server": ("Every kind of budget and call on one server", Rig, FAULTS, 1),
    "cluster": ("The same on three shards with replicas", ClusterRig, CLUSTER_FAULTS, 0.1),
    "learning": ("An allocator that learns", Rig, LEARNING_FAULTS, 0.1),
}


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.chaos", description=__doc__)
    parser.add_argument("--decisions", type=int, default=1_000_000)
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", choices=PARTS, action="append", help="a part to run; default: all")
    parser.add_argument("--sabotage", choices=SABOTAGE, help="use a fault that the checks must catch")
    args = parser.parse_args()
    broken = {}
    for part in ["server"] if args.sabotage else args.only or PARTS:
        title, rig_type, kinds, share = PARTS[part]
        print(f"{title}:")
        sizes = args.seed, int(args.decisions * share), int(args.faults * share)
        with tempfile.TemporaryDirectory() as folder, rig_type(folder) as rig:
            if part == "learning":
                broken |= run(rig, *sizes, kinds, print, learns=True)
            else:
                broken |= run_budgets(rig, *sizes, [args.sabotage] if args.sabotage else kinds, print)
    for promise, evidence in broken.items():
        print(f"FAILED, {promise}: {evidence}")
    if not broken:
        print("No overspend, no double charge, no acknowledged charge lost, and history agrees.")
    return 1 if broken else 0


if __name__ == "__main__":
    sys.exit(main())
