"""python -m calibration [PATTERN]: judge the cells whose names match, and print the table of docs/validation.md."""

import argparse
import csv
import os
import re
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import astuple, fields
from functools import partial
from pathlib import Path

import numpy as np

from calibration.judging import PASSES, Verdict, judge
from calibration.variants import CELLS


def _judge(name: str, replicates: int | None) -> Verdict:
    return judge(CELLS[name], replicates)


def table(verdicts: list[Verdict]) -> str:
    lines = [
        f"| Method | Cells | {' | '.join(map(str.capitalize, PASSES))} | Failed | Largest bias | Mean coverage |",
        "|---" * 11 + "|",
    ]
    for method in dict.fromkeys(CELLS[verdict.cell].variant.method for verdict in verdicts):
        of_method = [verdict for verdict in verdicts if CELLS[verdict.cell].variant.method == method]
        counts = Counter(verdict.outcome if verdict.outcome in PASSES else "failed" for verdict in of_method)
        scored = [
            verdict
            for verdict in of_method
            if verdict.replicates and CELLS[verdict.cell].variant.claim == "calibrated"
        ]
        cells = [f"`{method}`", len(of_method), *(counts[outcome] for outcome in (*PASSES, "failed"))]
        cells.append(f"{max(abs(verdict.bias_in_se) for verdict in scored):.2f}" if scored else "")
        cells.append(f"{np.mean([verdict.coverage for verdict in scored]):.1%}" if scored else "")
        lines.append(f"| {' | '.join(map(str, cells))} |")
    return "\n".join(lines)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="such as 'cox / plain' or 'loss / null'")
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--output", type=Path, default=Path("calibration.csv"), help="a row for each cell")
    arguments = parser.parse_args()
    names = [name for name in CELLS if re.search(arguments.pattern, name)]
    if not names:
        parser.error(f"no cell matches. One is '{next(iter(CELLS))}'.")
    verdicts = []
    with ProcessPoolExecutor(arguments.workers) as pool, arguments.output.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(field.name for field in fields(Verdict))
        for verdict in pool.map(partial(_judge, replicates=arguments.replicates), names):
            verdicts.append(verdict)
            writer.writerow(astuple(verdict))
            file.flush()
            if verdict.outcome not in PASSES:
                figures = f"bias {verdict.bias:+.1f} Monte Carlo errors, coverage {verdict.coverage:.1%}"
                print(
                    f"{verdict.cell}: {verdict.outcome}. {figures}. {verdict.said}",
                    file=sys.stderr,
                    flush=True,
                )
    print(table(verdicts))
    return int(any(verdict.outcome not in PASSES for verdict in verdicts))


if __name__ == "__main__":
    sys.exit(main())
