"""The names, dimensions and labels of a model's posterior variables."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

from marginalstan.spec.noise import Noise
from marginalstan.spec.terms import Fixed, Grouped, Pooled, Term

RESERVED = ("sigma", "chain", "draw", "row")


@dataclass(frozen=True, eq=False)
class Names:
    """What one term is called in the posterior."""

    value: str
    sd: str
    mu: str
    cor: str


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    coords: dict[str, Any] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.coords.values())


def unused(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_term"
    return name


def name_terms(terms: Sequence[Term], noise: Noise) -> tuple[Names, ...]:
    """A term keeps its name unless a scale, a dimension or an earlier term has it. netCDF forbids a slash."""
    plain = [term.name.replace("/", "_") for term in terms]
    taken, derived = set(RESERVED), []
    if noise.structure is not None:
        taken.update(noise.structure.parts, *([one.name, *one.coords] for one in noise.structure.parameters))
    for term, name in zip(terms, plain, strict=True):
        derived.append([unused(f"{prefix}_{name}", taken) for prefix in ("sd", "mu", "cor")])
        if not isinstance(term, Fixed):
            taken.update(derived[-1])
        taken.update(f"{name}_{suffix}" for suffix in ("level", "column", "column2"))
    names = []
    for name, others in zip(plain, derived, strict=True):
        names.append(Names(unused(name, taken), *others))
        taken.add(names[-1].value)
    return tuple(names)


def list_variables(
    terms: Sequence[Term], names: Sequence[Names], noise: Noise
) -> tuple[dict[str, Variable], list[str]]:
    """Every variable, in the order of a summary, and the names of those that are scales, correlations or the noise's.

    A scale that is fixed at a number is no variable.
    """
    fixed, scales, means, effects = [], [], [], []
    for term, name in zip(terms, names, strict=True):
        columns = {f"{name.value}_column": term.X.labels}
        if isinstance(term, Fixed):
            fixed.append(Variable(name.value, columns))
        elif isinstance(term, Pooled):
            effects.append(Variable(name.value, columns))
            scales += [] if isinstance(term.scale, float) else [Variable(name.sd)]
            means += [] if isinstance(term.mean, float) else [Variable(name.mu)]
        elif isinstance(term, Grouped):
            columns = columns if len(term.scale) > 1 else {}
            effects.append(Variable(name.value, {f"{name.value}_level": term.groups.levels} | columns))
            if not all(isinstance(scale, float) for scale in term.scale):
                scales.append(Variable(name.sd, columns))
            if term.correlation is not None:
                scales.append(Variable(name.cor, columns | {f"{name.value}_column2": term.X.labels}))
    scales += [Variable("sigma")] if noise.learns_sigma else []
    for one in noise.structure.parameters if noise.structure else ():
        scales += [Variable(name, one.coords) for name in (*one.derived, one.name)]
    return {v.name: v for v in [*fixed, *means, *scales, *effects]}, [v.name for v in scales]
