"""`python -m benchmarks [PART...]` prints the table of docs/reference/benchmarks.md. Run it on a quiet machine.

The parts `awkward` and `gpu` run only when they are named. `awkward` may be followed by a number of networks.
"""

import importlib
import sys

PARTS = (
    "peers",
    "large",
    "earth",
    "commands",
    "field_files",
    "shapes",
    "models",
    "graphs",
    "orderings",
    "monte_carlo",
    "losses",
    "rare",
)

parts = [word for word in sys.argv[1:] if not word.isdigit()]
counts = [int(word) for word in sys.argv[1:] if word.isdigit()]
if strangers := set(parts) - {*PARTS, "awkward", "gpu"}:
    sys.exit(f"there is no part {', '.join(strangers)}: choose among {', '.join(PARTS)}, awkward, gpu")
if counts and ("awkward" not in parts or len(counts) > 1 or not counts[0]):
    sys.exit("only the part awkward takes a number, as in: awkward 500")
print("| what | measured | target |\n|---|---|---|")
for part in parts or PARTS:
    for row in importlib.import_module(f"benchmarks.{part}").rows(*counts if part == "awkward" else ()):
        print(f"| {' | '.join(row)} |", flush=True)
