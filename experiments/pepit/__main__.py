"""Prints the worst case of each of PEPit's examples, from `vr.worst_case` and from PEPit."""

import argparse
import sys
from collections.abc import Sequence

import vrjax as vr
from experiments.pepit.agreement import EXAMPLES, TOLERANCE, beside, pepits_value


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.pepit", description=__doc__)
    parser.add_argument("words", nargs="*", metavar="WORD", help="part of a name; by default all")
    words = parser.parse_args(argv).words or [""]
    if not (names := sorted(name for name in EXAMPLES if any(word in name for word in words))):
        parser.error(f"no example has {words[0]!r} in its name")
    print("| Example | vrjax | PEPit | Relative difference | Verdict |\n|---|---|---|---|---|")
    agreed = 0
    for name in names:
        theirs = pepits_value(name)
        try:
            row = beside(name, theirs)
        except (vr.InputError, vr.UnsupportedError) as error:
            print(f"| `{name}` | | {theirs:.7g} | | refused: {error} |", flush=True)
            continue
        agreed += row.agrees
        cells = f"{row.ours:.7g} | {theirs:.7g} | {row.difference:.0e} | {row.verdict}"
        print(f"| `{name}` | {cells} |", flush=True)
    print(f"\n{agreed} of {len(names)} hold, and agree to {TOLERANCE:g}.")
    return int(agreed < len(names))


if __name__ == "__main__":
    sys.exit(main())
