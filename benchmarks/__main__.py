"""Measure the rows that are missing from the results, then write the tables and plots."""

import argparse
import fnmatch
import json
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from . import rows

ROOT = Path(__file__).parent.parent


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("patterns", nargs="*", default=["*"], help="rows to run, such as 'chain-*'")
    parser.add_argument("--quick", action="store_true", help="small rows, two seeds, into build/")
    parser.add_argument("--again", action="store_true", help="also rerun rows that have results")
    parser.add_argument("--list", action="store_true", help="only print the rows' names")
    arguments = parser.parse_args()

    names = [
        name
        for pattern in arguments.patterns
        for name in fnmatch.filter(rows.QUICK if arguments.quick else rows.ROWS, pattern)
    ]
    if not names:
        parser.error("no row matches; see --list")
    if arguments.list:
        print("\n".join(names))
        return
    results = ROOT / ("build/benchmarks" if arguments.quick else "benchmarks/results")
    results.mkdir(parents=True, exist_ok=True)
    for name in dict.fromkeys(names):
        path = results / f"{name}.json"
        if path.exists() and not arguments.again:
            continue
        began = time.perf_counter()
        # A fresh process for each row, so that its peak memory is its own.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            measured = pool.submit(rows.measure, name, arguments.quick).result()
        path.write_text(json.dumps(measured) + "\n")
        print(f"{name}: {time.perf_counter() - began:.0f} s", flush=True)

    from .report import write_report

    pages = results if arguments.quick else ROOT / "doc/figures"
    write_report(results, pages)
    print(f"Tables and plots are in {pages.relative_to(ROOT)}.")


if __name__ == "__main__":
    main()
