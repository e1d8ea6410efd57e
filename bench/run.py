"""Run the benchmarks, and put their tables in docs/benchmarks.md, each between its two markers.

Name sections to run only those. Every ratio compares measurements of one section, made together.
"""

import sys

import behaviour
import reading
import release
import scenes
import selection
import series
import speed
import stacks
import streaming
import zones
from harness import DATA, WORK
from pages import markdown, publish

SECTIONS = {
    section.__name__: section
    for section in (
        release.release,
        release.threads,
        release.noisy,
        speed.reference,
        speed.estimators,
        speed.sizes,
        speed.kriging,
        speed.gap_filling,
        speed.points,
        streaming.streaming,
        scenes.fillnodata,
        scenes.scenes,
        scenes.stationary,
        scenes.profiles,
        series.series,
        series.long_series,
        series.celerite,
        stacks.stacks,
        stacks.trials,
        selection.selection,
        stacks.dineof,
        stacks.layers,
        zones.zones,
        zones.zone_costs,
        behaviour.intervals,
        behaviour.memory,
        behaviour.tapering,
        behaviour.files,
        behaviour.tables,
        reading.reading,
    )
}
NEED_DATA = {
    "release",
    "fillnodata",
    "sizes",
    "gap_filling",
    "tapering",
    "files",
    "series",
    "trials",
    "selection",
    "stacks",
    "dineof",
    "scenes",
    "zones",
}


def main() -> None:
    WORK.mkdir(parents=True, exist_ok=True)
    for name in sys.argv[1:] or SECTIONS:
        if name in NEED_DATA and not DATA.is_dir():
            print(f"{name}: skipped, since the real data are not in {DATA}; set FIELDFIT_DATA")
            continue
        print(text := markdown(SECTIONS[name]()), flush=True)
        publish(name, text)


if __name__ == "__main__":
    main()
