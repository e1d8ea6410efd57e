"""Time, memory and error: against the targets, at every size, and beside the peers."""

import matplotlib.pyplot as plt
import numpy as np

import fieldfit as ff
from fieldfit._support.threads import running
from fieldfit.sites import Design
from fieldfit.solvers import LatticeSolver
from harness import (
    REFERENCE,
    ROOT,
    Table,
    fft_unit,
    in_turns,
    measure,
    microergodic_error,
    modis,
    problem,
)

SMOOTH, NOISY = ff.Matern(1.5, 1, 0.17, 0.01), ff.Matern(0.5, 1, 0.3, 0.1)
SQUARE = (256, 256)


def iterations(model: ff.Matern) -> tuple[int, int]:
    """Of conjugate gradients to 1e-4: in the preconditioner's norm, and in the plain one."""
    grid = ff.Grid(SQUARE, 1 / 256)
    design = Design(grid, ~ff.designs.five_disks(grid))
    with running(2):
        system, y = (
            LatticeSolver(design).at(model),
            ff.simulate(model, grid, seed=0)[None, design.mask],
        )
        for tolerance in np.geomspace(1e-3, 1e-8, 31):
            x, report = system.iterate(y, tolerance)
            if np.linalg.norm(system.multiply(x) - y) < 1e-4 * np.linalg.norm(y):
                break
        return system.iterate(y, 1e-4)[1].iterations, report.iterations


def reference() -> Table:
    path, unit = problem(SQUARE), fft_unit(*SQUARE)
    variants = {
        "with the nugget unknown": (4, path, "cgem-ev", "free"),
        "with half the cells missing at random": (4, problem(SQUARE, "half")),
        "with nu = 0.8": (1.5, problem(SQUARE, model=REFERENCE.replace(nu=0.8))),
    }
    plain, *others = in_turns(
        ("fieldfit", path), *(("fieldfit", *call) for _, *call in variants.values())
    )
    rows = [["Reference problem", "Seconds", "Result", "Target"]]
    rows.append(
        [
            "CGEM-EV",
            f"{plain:.3f}",
            f"{plain / unit:.0f} units of {1e3 * unit:.1f} ms",
            "at most 50",
        ]
    )
    for (name, (limit, *_)), seconds in zip(variants.items(), others, strict=True):
        rows.append(
            [
                name,
                f"{seconds:.3f}",
                f"{seconds / plain:.2f} times the plain fit",
                f"at most {limit}",
            ]
        )
    ml, gpboost = (
        measure("fieldfit", path, "ml", "free")["seconds"],
        measure("gpboost", path)["seconds"],
    )
    whittle = measure("whittle", path)["seconds"]
    return [
        *rows,
        ["GPBoost", f"{gpboost:.1f}", f"{gpboost / plain:.0f} times CGEM-EV", "at least 200"],
        [
            "debiased Whittle",
            f"{whittle:.2f}",
            f"{whittle / plain:.1f} times CGEM-EV",
            "at least 5",
        ],
        [
            "ML with three parameters",
            f"{ml:.3f}",
            f"{gpboost / ml:.0f} times faster than GPBoost",
            "at least 30",
        ],
        [
            "nu = 3/2, range 0.17, signal-to-noise 100",
            "",
            "{} iterations to 1e-4 ({} in the plain norm)".format(*iterations(SMOOTH)),
            "at most 10",
        ],
    ]


def sizes() -> Table:
    rows = [
        [
            "CGEM-EV with a known nugget",
            "Seconds",
            "FFT units",
            "Bytes a cell",
            "Error of the microergodic parameter",
        ]
    ]
    cases = [
        (f"{side}x{side}, five disks", (side, side), "disks", REFERENCE, 0)
        for side in (64, 1024, 4096)
    ]
    cases += [
        ("300x500, the MODIS clouds", (300, 500), "clouds", REFERENCE, 0),
        ("256x256, signal-to-noise 10", SQUARE, "disks", NOISY, 0),
        ("256x256, nu = 3/2, signal-to-noise 1e6", SQUARE, "disks", SMOOTH.replace(nugget=1e-6), 0),
        ("256x256, nu = 3/2, signal-to-noise 100", SQUARE, "disks", SMOOTH, 0),
        ("10 million values in a series, a tenth missing", (10**7,), "tenth", REFERENCE, 1 / 256),
        ("128x128x128, a tenth missing", (128,) * 3, "tenth", REFERENCE, 0),
    ]
    for name, shape, mask, model, spacing in cases:
        found = measure("fieldfit", problem(shape, mask, model, 1, spacing))
        units = f"{found['seconds'] / fft_unit(*shape):.0f}" if len(shape) == 2 else ""
        memory = f"{found['bytes'] / np.prod(shape):.0f}"
        rows.append(
            [
                name,
                f"{found['seconds']:.3g}",
                units,
                memory,
                f"{microergodic_error(found, model):.2%}",
            ]
        )
    return rows


def threads() -> Table:
    one, two = in_turns(*(("fieldfit", problem((1024, 1024)), "cgem-ev", "known", n) for n in "12"))
    return [
        ["1024x1024", "1 thread", "2 threads", "Ratio", "Target"],
        ["CGEM-EV", f"{one:.2f} s", f"{two:.2f} s", f"{one / two:.2f}", "at least 1.7"],
    ]


def estimators() -> Table:
    """Also draws time against error."""
    methods = {
        "fieldfit, CGEM-EV": (["fieldfit"], {64: 20, 128: 20, 256: 20}),
        "fieldfit, ML with the nugget": (["fieldfit", "ml", "free"], {64: 20, 128: 20, 256: 20}),
        "GPBoost, with the nugget": (["gpboost"], {64: 5, 256: 1}),
        "debiased Whittle, no noise": (["whittle"], {64: 20, 128: 20, 256: 10}),
        "plain SciPy CGEM-EV": (["scipy"], {64: 10, 256: 1}),
    }
    rows = [
        [
            "Method",
            "Lattice",
            "Fields",
            "Seconds",
            "Memory, MB",
            "Error of the microergodic parameter",
        ]
    ]
    ax = plt.figure(figsize=(7.5, 4.4), layout="constrained").add_subplot()
    for name, ((task, *arguments), counts) in methods.items():
        line = []
        for side, count in counts.items():
            found = measure(task, problem((side, side), count=count), *arguments)
            error = microergodic_error(found, REFERENCE)
            rows.append(
                [
                    name,
                    f"{side}x{side}",
                    str(count),
                    f"{found['seconds']:.3g}",
                    f"{found['bytes'] / 1e6:.0f}",
                    f"{error:.2%}",
                ]
            )
            line.append((found["seconds"], 100 * error))
            ax.annotate(f" {side}²" + " (one field)" * (count == 1), line[-1], fontsize="small")
        ax.loglog(*zip(*line, strict=True), "o-", label=name)
    ax.set(
        xlabel="seconds for one fit, on 2 threads",
        ylabel="error of the microergodic parameter (%, r.m.s.)",
    )
    ax.margins(0.15)
    ax.legend(fontsize="small")
    ax.figure.savefig(ROOT / "docs" / "time-against-error.png", dpi=100)
    return rows


def kriging() -> Table:
    rows = [["Work", "Package", "Seconds", "Memory, MB", "Result"]]
    for task, side, packages in [
        ("kriging", 64, "fieldfit gstools pykrige"),
        ("simulation", 256, "fieldfit gstools"),
    ]:
        for package in packages.split():
            found = measure(
                task,
                problem((side, side)),
                package,
                peer=None if package == "fieldfit" else "gstools",
            )
            (value,) = found["results"][0].values()
            result = (
                f"RMSE {value:.4f}"
                if task == "kriging"
                else f"variogram at one cell off by {value:.1%}"
            )
            rows.append(
                [
                    f"{task}, {side}x{side}",
                    package,
                    f"{found['seconds']:.3g}",
                    f"{found['bytes'] / 1e6:.0f}",
                    result,
                ]
            )
    return rows


def gap_filling() -> Table:
    rows = [
        [
            "Scene and call",
            "MAE",
            "RMSE",
            "CRPS",
            "Interval score",
            "Coverage",
            "Seconds",
            "FFT units",
        ]
    ]
    for name, scene, task in [
        ("simulated: `fit(values).predict()`", "modis_simulated", "default"),
        ("real: anisotropic ML, linear trend", "modis_lst", "ml"),
        ("real: `fill(values)`", "modis_lst", "fill"),
    ]:
        found = measure("modis", modis(scene), task)
        scores = [f"{value:.3f}" for key, value in found["results"][0].items() if key != "n"]
        rows.append(
            [
                name,
                *scores,
                f"{found['seconds']:.1f}",
                f"{found['seconds'] / fft_unit(300, 500):.0f}",
            ]
        )
    return rows


def points() -> Table:
    truth = ff.Matern(0.5, 1, 0.1, 0.1)
    path = problem((100_000,), "points", truth)
    file = np.load(path)
    fit = ff.fit(
        file["values"][0], truth, sites=ff.Points(file["coords"]), trend="zero", neighbours=100
    )
    rows = [["Random points", "Seconds", "Memory, MB", "Log-likelihood with 100 neighbours"]]
    for name, found in [
        (
            "100,000: fieldfit, Vecchia ML, 20 neighbours",
            measure("fieldfit", path, "vecchia", "free", "2", "20"),
        ),
        ("100,000: GPBoost, 20 neighbours", measure("gpboost", path)),
    ]:
        loglik = fit.loglik_at(truth.replace(**found["results"][0]))
        rows.append(
            [name, f"{found['seconds']:.3g}", f"{found['bytes'] / 1e6:.0f}", f"{loglik:.3f}"]
        )
    found = measure("points", problem((10**6,), "points", truth))
    return [
        *rows,
        [
            "1,000,000: default fit, then a 1000x1000 map with errors",
            f"{found['seconds']:.3g}",
            f"{found['peak'] / 1e6:.0f}, the whole process",
            "",
        ],
    ]
