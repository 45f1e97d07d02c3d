"""Effective draws a second on real data, against Bambi with nutpie.

Each package uses its own default priors, and its time includes building the model. The ESS is the least of any
variable's. Bambi's intercepts and slopes are independent, so on sleepstudy it has one parameter fewer.
"""

import logging
from functools import partial
from importlib.metadata import version

import bambi

import marginalstan as ms
from benchmarks.measure import check, check_draws, chosen, compile_seconds, engines, rate, show
from benchmarks.published import load

REPEATS = {"radon": 3, "sleepstudy": 3, "Penicillin": 3, "Chem97": 1}
"""How many runs each time is the median of. A model that is run once has no run to warm up with."""
TARGETS = {"`fit`": 100, "`sample`, embedded": 10}
"""Our ESS a second over Bambi's."""


def by_bambi(formula, frame, seed):
    """Bambi's formulas take no dot in a name."""
    frame = frame.rename(columns=lambda column: column.replace(".", "_"))
    model = bambi.Model(formula.replace(".", "_"), frame)
    return model.fit(inference_method="nutpie", chains=4, draws=1000, random_seed=seed, progressbar=False)


def by_us(formula, frame, engine, seed):
    model = ms.Model.from_formula(formula, frame)
    return model.sample(engine=engine, seed=seed) if engine else model.fit(seed=seed)


def cell(found):
    per_second = f"{found.per_second:,.0f}" if found.per_second > 10 else f"{found.per_second:.1f}"
    return f"{per_second} ({found.seconds:.3g} s)"


def rows(names, stan_engines):
    for name in names:
        formula, frame = load(name)
        model = ms.Model.from_formula(formula, frame)
        exact = model.integrate(draws=0)
        repeats = REPEATS[name]
        theirs = rate(partial(by_bambi, formula, frame), repeats, lambda idata: idata.posterior, warm=repeats > 1)
        gap = float(theirs.fits[0].posterior["sigma"].mean()) - float(exact.mean("sigma"))
        check(f"{name}: Bambi's sigma is within half a posterior sd", abs(gap) < 0.5 * float(exact.sd("sigma")))
        for engine in [None, *stan_engines]:
            call = f"`sample`, {engine}" if engine else "`fit`"
            if engine:
                compile_seconds(model, engine)
            ours = rate(partial(by_us, formula, frame, engine), repeats, warm=repeats > 1)
            check_draws(f"{name} by {call}", ours.fits[0], exact)
            ratio = ours.per_second / theirs.per_second
            target = ""
            if wanted := TARGETS.get(call):
                verdict = check(f"{name} by {call}: {wanted} times Bambi's ESS a second", ratio >= wanted)
                target = f"≥ {wanted}, {verdict}"
            yield name, call, cell(ours), cell(theirs), f"{ratio:,.0f}", target


def main(only=None):
    for name in ("pymc", "bambi"):
        logging.getLogger(name).setLevel(logging.ERROR)
    print(", ".join(f"{name} {version(name)}" for name in ("bambi", "pymc", "nutpie")))
    header = ["data", "call", "ESS/s", "Bambi's", "ratio", "target"]
    show("Draws against Bambi with nutpie", header, rows(chosen(REPEATS, only), engines()))
