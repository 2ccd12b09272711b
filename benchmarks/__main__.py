"""`python -m benchmarks [PART...]` prints the table of docs/benchmarks.md. Run it on a quiet machine."""

import importlib
import sys

PARTS = ("peers", "large", "commands", "shapes", "orderings", "monte_carlo")

if strangers := set(sys.argv[1:]) - set(PARTS):
    sys.exit(f"there is no part {', '.join(strangers)}: choose among {', '.join(PARTS)}")
print("| what | measured | target |\n|---|---|---|")
for part in sys.argv[1:] or PARTS:
    for row in importlib.import_module(f"benchmarks.{part}").rows():
        print(f"| {' | '.join(row)} |", flush=True)
