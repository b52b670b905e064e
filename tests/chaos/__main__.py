"""`python -m tests.chaos`: a long chaos run. Exits with 1 if the ledger broke a promise."""

import argparse
import sys
import tempfile

from tests.chaos.driver import FAULTS, LEARNING_FAULTS, SABOTAGE, Rig, run


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.chaos", description=__doc__)
    parser.add_argument("--decisions", type=int, default=120_000)
    parser.add_argument("--faults", type=int, default=60)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--sabotage", choices=SABOTAGE, help="use a fault that the checks must catch")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, Rig(folder) as rig:
        broken = run(
            rig, args.seed, args.decisions, args.faults, [args.sabotage] if args.sabotage else FAULTS, print
        )
        if not args.sabotage:
            print("Again, a third as long, on an allocator that learns:")
            broken |= run(
                rig, args.seed, args.decisions // 3, args.faults // 3, LEARNING_FAULTS, print, learns=True
            )
    for promise, evidence in broken.items():
        print(f"FAILED, {promise}: {evidence}")
    if not broken:
        print("No overspend, no double charge, no acknowledged charge lost. Learning went on.")
    return 1 if broken else 0


if __name__ == "__main__":
    sys.exit(main())
