"""Fit seeded data with no starting values, beside scipy's local and global methods.

python benchmarks/fits.py [--fits 100] [--seconds 30] [--jobs 2] [--rows] [--nist DATA BOXES]

Each box is a hundred times wider than needed. A method misses the optimum if its sum of squares is
above the best that any method finds by more than 1e-4 of it. --rows times growing tables instead.
--nist takes data sets with `name`, `model`, `x`, `y` and the certified `parameters`,
`standard_errors` and `residual_sum`, and a second file of records.py with their boxes.
"""

import argparse
import math
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from statistics import median

import numpy as np
import records
import sympy as sp
from harness import apart, peak_bytes, print_row, timed, warm_up
from scipy import optimize

import sos_rational

x, y, a, b, c, d, e, f = sp.symbols("x y a b c d e f")
PARAMETERS, WIDENING = (a, b, c, d, e, f), 100


@dataclass(frozen=True)
class Model:
    """`usual` are the parameters' sizes. A `centre` is a parameter whose box is around the data."""

    formula: sp.Expr
    usual: tuple
    span: tuple
    is_logarithmic: bool = False
    signed: tuple = ()
    centre: int | None = None


MODELS = {
    "enzyme kinetics": Model(a * x / (b + x), (10, 0.5), (0.05, 10), True),
    "substrate inhibition": Model(a * x / (b + x + x**2 / c), (10, 0.5, 5), (0.05, 50), True),
    "two-site adsorption": Model(
        a * x / (b + x) + c * x / (d + x), (2, 0.1, 5, 20), (0.01, 200), True
    ),
    "spectral line": Model(
        a * b**2 / (b**2 + (x - c) ** 2) + d, (3, 0.4, 5, 0.5), (0, 10), centre=2
    ),
    "glass dispersion": Model(
        1 + a * x**2 / (x**2 - b) + c * x**2 / (x**2 - d), (1, 0.01, 1, 100), (0.3, 4)
    ),
    "impedance": Model(a + b / (1 + sp.I * x * b * c), (20, 250, 4e-6), (10, 1e5), True),
    "impedance, two arcs": Model(
        a + b / (1 + sp.I * x * c) + d / (1 + sp.I * x * e),
        (10, 100, 1e-5, 300, 1e-2),
        (1, 1e7),
        True,
    ),
    "resonator": Model(a / (b - x**2 + sp.I * c * x), (1e18, 1e18, 1e8), (2e8, 2e9)),
    "vapour pressure": Model(a - b / (c + x), (8, 1700, 230), (1, 300)),
    "Pade form": Model(
        (a + b * x + c * x**2) / (1 + d * x + e * x**2 + f * x**3),
        (1, 2, 0.5, 0.3, 0.8, 0.1),
        (0, 8),
        signed=(0, 1, 2),
    ),
}


def instance(name, seed, rows=None):
    """Return the data, the box and the model as a function."""
    model, generator = MODELS[name], np.random.default_rng([seed, len(name)])
    rows, noise = (
        rows or round(10 * 20 ** generator.random()),
        generator.choice([0, 0.001, 0.01, 0.03, 0.1]),
    )
    truth = np.array(model.usual) * 2 ** generator.uniform(-0.7, 0.7, len(model.usual))
    at = (np.geomspace if model.is_logarithmic else np.linspace)(*model.span, rows)
    function = sp.lambdify([x, *PARAMETERS[: len(truth)]], model.formula)
    exact = function(at, *truth)
    scatter = generator.standard_normal(rows) + 1j * generator.standard_normal(
        rows
    ) * np.iscomplexobj(exact)
    values = exact + noise * np.abs(exact).mean() * (
        scatter if np.iscomplexobj(exact) else scatter.real
    )
    box = [
        (-WIDENING * size * (k in model.signed), WIDENING * size)
        for k, size in enumerate(model.usual)
    ]
    if model.centre is not None:
        reach = WIDENING * np.ptp(model.span) / 2
        box[model.centre] = np.mean(model.span) - reach, np.mean(model.span) + reach
    return {"x": at, "y": values}, box, function


def by_us(name, data, box, **options):
    bounds = dict(zip(PARAMETERS, box, strict=False))
    return timed(sos_rational.fit, sp.Eq(y, MODELS[name].formula), data, bounds=bounds, **options)


def by_scipy(data, box, function, seed):
    """Return the sums of squares of 200 starts, of curve_fit and of differential evolution."""
    (low, high), generator = np.array(box, float).T, np.random.default_rng(seed)

    def stacked(values):
        return np.r_[values.real, values.imag] if np.iscomplexobj(data["y"]) else values

    def residuals(p):
        return stacked(function(data["x"], *p) - data["y"])

    def loss(p):
        return float(np.nan_to_num(residuals(p) @ residuals(p), nan=np.inf, posinf=np.inf))

    def from_start(start):
        return loss(
            optimize.least_squares(
                residuals, start, bounds=(low, high), x_scale="jac", max_nfev=60
            ).x
        )

    def attempt(method, *args):
        try:
            return method(*args)
        except (RuntimeError, ValueError, np.linalg.LinAlgError):
            return math.inf

    def by_curve_fit():
        found = optimize.curve_fit(
            lambda t, *p: stacked(function(t, *p)),
            data["x"],
            stacked(data["y"]),
            np.clip(1, low, high),
            bounds=(low, high),
        )
        return loss(found[0])

    # Half of the starts are spread over the decades of the box, which helps them much.
    starts = generator.uniform(low, high, (200, len(low)))
    starts[::2] *= 10 ** generator.uniform(-3, 0, starts[::2].shape)
    with warnings.catch_warnings(action="ignore"):
        evolved = optimize.differential_evolution(loss, box, rng=seed).fun
        return min(attempt(from_start, start) for start in starts), attempt(by_curve_fit), evolved


def judged(name, seed, seconds):
    data, box, function = instance(name, seed)
    elapsed, fitted = by_us(name, data, box, time_limit=seconds, threads=1)
    others = by_scipy(data, box, function, seed)
    best, floor = min(fitted.value, *others), 1e-12 * float(np.sum(np.abs(data["y"]) ** 2))
    misses = [value > best * (1 + 1e-4) + floor for value in (fitted.value, *others)]
    is_worse, is_false = fitted.value > others[0] * (1 + 1e-6) + floor, fitted.bound > best + floor
    if fitted.status != "optimal" or is_worse or is_false:
        print(name, seed, fitted.status, fitted.bound, fitted.value, others[0], flush=True)
    return name, fitted.status == "optimal", elapsed, is_worse, is_false, *misses[1:]


def compare(count, seconds, jobs):
    names = [[*MODELS][k % len(MODELS)] for k in range(count)]
    with ProcessPoolExecutor(jobs) as pool:
        rows = list(pool.map(judged, names, range(count), [seconds] * count))
    ours = "fits", "optimal", "median s", "worse than 200 starts", "false bounds"
    print_row(
        "model", *ours, "200 starts miss", "curve_fit misses", "evolution misses", header=True
    )
    for name in [*MODELS, "all"]:
        if chosen := [row[1:] for row in rows if name in ("all", row[0])]:
            optimal, times, *counts = zip(*chosen, strict=True)
            print_row(name, len(chosen), sum(optimal), f"{median(times):.1f}", *map(sum, counts))
    return int(any(row[4] for row in rows))


def with_rows(rows):
    warm_up()
    elapsed, fitted = by_us("enzyme kinetics", *instance("enzyme kinetics", 2, rows)[:2], threads=1)
    return f"{rows:,}", fitted.status, f"{elapsed:.1f}", f"{peak_bytes() / 1e6:.0f}"


def nist(path, boxes):
    variables = {r["name"]: r["variables"] for r in records.read(boxes)}
    header = "seconds", "proof, s", "digits of the sum", "parameters", "standard errors"
    print_row("data", "status", *header, header=True)
    for r in records.read(path):
        symbols = {name: sp.Symbol(name) for name in ["x", *r["parameters"]]}
        model = sp.Eq(y, records.value(records.tree(r["model"]), records.SYMPY, symbols))
        bounds = {symbols[v["name"]]: (v["low"], v["high"]) for v in variables[f"nist_{r['name']}"]}
        elapsed, fitted = timed(sos_rational.fit, model, {"x": r["x"], "y": r["y"]}, bounds=bounds)
        errors = [[fitted.value / r["residual_sum"] - 1]] + [
            [getattr(fitted, key)[symbols[name]] / right - 1 for name, right in r[key].items()]
            for key in ("parameters", "standard_errors")
        ]
        digits = (f"{-math.log10(max(*map(abs, error), 1e-11)):.1f}" for error in errors)
        proving = timed(fitted.certificate.verify)[0]
        print_row(r["name"], fitted.status, f"{elapsed:.1f}", f"{proving:.1f}", *digits)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fits", type=int, default=100)
    parser.add_argument("--seconds", type=float, default=30.0)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--rows", action="store_true")
    parser.add_argument("--nist", nargs=2, metavar=("DATA", "BOXES"))
    options = parser.parse_args()
    if options.rows:
        print_row("rows", "status", "seconds", "peak MB", header=True)
        for rows in (1000, 10_000, 100_000):
            print_row(*apart(with_rows, rows))
        return 0
    warm_up()
    return (
        nist(*options.nist)
        if options.nist
        else compare(options.fits, options.seconds, options.jobs)
    )


if __name__ == "__main__":
    sys.exit(main())
