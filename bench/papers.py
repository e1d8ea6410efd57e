"""Run the papers' studies, and write docs/papers.md: our figures beside the printed ones.

Finished tasks are kept in build/papers, so a second run only writes the page. The page's prose,
above the marker, is left as it is.
"""

import argparse
import concurrent.futures
import csv
import math
import multiprocessing
import time
from pathlib import Path

import fieldfit as ff
from fieldfit.studies import Results, Row

HERE = Path(__file__).parent
PAGE = HERE.parent / "docs" / "papers.md"
MARKER = "<!-- bench/papers.py writes what follows -->"
Printed = dict[tuple[str, str, str, str], str]

SHOWN = {
    "girard-12": ["bias", "mse"],
    "girard-costs": ["mean", "sd"],
    "du-3.1": ["coverage", "length"],
    "du-3.2": ["mean"],
    "tang-tables": ["5%", "25%", "50%", "75%", "95%", "bias", "sd"],
    "tang-figure-5": ["mean"],
    "tang-figure-6": ["mean", "low", "high"],
}
PRINTED_REPLICATES = {"girard-11": 200, "du-3.2": 1, "girard-costs": 100}


def printed_figures(study: str) -> Printed:
    """By setting, estimator, quantity and statistic, with the digits that were printed."""
    figures = {}
    with (HERE / "papers_printed.csv").open(newline="") as file:
        for name, setting, estimator, quantity, entries in csv.reader(file):
            for entry in entries.split() if name == study else []:
                statistic, value = entry.split("=")
                figures[setting, estimator, quantity, statistic] = value
    return figures


def distance(row: Row, statistic: str, text: str, their_replicates: int) -> float:
    """In standard errors of the difference, after allowing for the printed figure's rounding."""
    error = row.errors.get(statistic, math.nan) * math.sqrt(1 + row.replicates / their_replicates)
    rounding = 0.5 * 10 ** -len(text.partition(".")[2])
    return max(0, abs(row.statistics[statistic] - float(text)) - rounding) / (
        error or 1 / row.replicates
    )


def cell(row: Row, statistic: str, text: str | None, their_replicates: int) -> str:
    if statistic not in row.statistics:
        return ""
    value, error = row.statistics[statistic], row.errors.get(statistic, math.nan)
    digits = max(0, 1 - math.floor(math.log10(3 * error))) if error > 0 else None
    ours = f"{value:.3g}" if digits is None else f"{value:.{digits}f} ± {error:.{digits}f}"
    if text is None:
        return ours
    return (
        f"**{ours} [{text}]**"
        if distance(row, statistic, text, their_replicates) > 3
        else f"{ours} [{text}]"
    )


def section(results: Results) -> str:
    study = results.study
    printed, theirs = printed_figures(study.name), PRINTED_REPLICATES.get(study.name, 1000)
    count = f"{study.replicates:,} replicates. " * (study.replicates > 1)
    lines = [f"### {study.title}", "", f"{count}`fieldfit study {study.name}`"]
    for quantity in dict.fromkeys(row.quantity for row in results.rows):
        rows = [row for row in results.rows if row.quantity == quantity]
        columns = [
            (name, statistic)
            for name in dict.fromkeys(row.estimator for row in rows)
            for statistic in SHOWN.get(study.name, ["mean", "sd", "inefficiency"])
            if any(row.estimator == name and statistic in row.statistics for row in rows)
        ]
        by_estimator = len(columns) > 11  # too wide: give each estimator its own line
        table: dict[str, dict[str, str]] = {}
        for row in rows:
            line = table.setdefault(
                f"{row.setting}: {row.estimator}" if by_estimator else row.setting, {}
            )
            for statistic in (one for name, one in columns if name == row.estimator):
                text = printed.get((row.setting, row.estimator, quantity, statistic))
                line[statistic if by_estimator else f"{row.estimator}: {statistic}"] = cell(
                    row, statistic, text, theirs
                )
            if row.failures:
                line["failed"] = f"{line.get('failed', '')} {row.estimator}: {row.failures}".strip()
        heads = sorted(
            dict.fromkeys(head for line in table.values() for head in line), key="failed".__eq__
        )
        lines += ["", f"| {quantity} | {' | '.join(heads)} |", "|---" * (1 + len(heads)) + "|"]
        lines += [
            f"| {label} | {' | '.join(line.get(head, '') for head in heads)} |"
            for label, line in table.items()
        ]
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="run only these, and print them instead")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    sections = []
    with concurrent.futures.ProcessPoolExecutor(
        arguments.workers, multiprocessing.get_context("spawn")
    ) as pool:
        for name in arguments.names or ff.studies.NAMES:
            start = time.perf_counter()
            sections.append(
                section(
                    ff.studies.run(name, executor=pool, checkpoint=HERE.parent / "build" / "papers")
                )
            )
            print(
                sections[-1] * bool(arguments.names),
                f"{name}: {time.perf_counter() - start:.0f} s",
                sep="\n",
                flush=True,
            )
    if not arguments.names:
        PAGE.write_text(
            PAGE.read_text().partition(MARKER)[0] + "\n\n".join([MARKER, *sections]) + "\n"
        )


if __name__ == "__main__":
    main()
