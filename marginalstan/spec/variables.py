"""The names, dimensions and labels of a model's posterior variables."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from marginalstan.spec.noise import Noise
from marginalstan.spec.parameters import Parameter
from marginalstan.spec.terms import Term

RESERVED = ("sigma", "chain", "draw", "row")


@dataclass(frozen=True, eq=False)
class Names:
    """What one term is called in the posterior."""

    value: str
    sd: str
    mu: str
    cor: str
    own: dict[str, str] = field(default_factory=dict)
    """The variable for each parameter that the term declares."""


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
    taken = set(RESERVED)
    derived = []
    own = []
    if noise.structure is not None:
        taken.update(noise.structure.declared, *([one.name, *one.coords] for one in noise.structure.parameters))
    for term, name in zip(terms, plain, strict=True):
        derived.append([unused(f"{prefix}_{name}", taken) for prefix in ("sd", "mu", "cor")])
        if term.scales:
            taken.update(derived[-1])
        own.append({prefix: unused(f"{prefix}_{name}", taken) for prefix in term.declared})
        taken.update(own[-1].values(), (f"{variable}_element" for variable in own[-1].values()))
        taken.update(f"{name}_{suffix}" for suffix in ("level", "column", "column2"))
    names = []
    for name, (sd, mu, cor), variables in zip(plain, derived, own, strict=True):
        names.append(Names(unused(name, taken), sd, mu, cor, variables))
        taken.add(names[-1].value)
    return tuple(names)


def term_parameters(term: Term, names: Names) -> list[Parameter]:
    """Those of the term's own parameters that are learned, under their names in the posterior."""
    each = (replace(one, name=names.own[name]).parameter(term.stated[name]) for name, one in term.declared.items())
    return [parameter for parameter in each if parameter is not None]


def list_variables(
    terms: Sequence[Term], names: Sequence[Names], noise: Noise
) -> tuple[dict[str, Variable], list[str]]:
    """Every variable, in the order of a summary, and the names of those that are scales, correlations or the noise's.

    A scale that is fixed at a number is no variable.
    """
    fixed = []
    scales = []
    means = []
    effects = []
    for term, name in zip(terms, names, strict=True):
        columns = {f"{name.value}_column": term.X.labels}
        if not term.scales:
            fixed.append(Variable(name.value, columns))
            continue
        by_scale = columns if len(term.scales) > 1 else {}
        coords = columns if term.groups is None else {f"{name.value}_level": term.groups.levels} | by_scale
        effects.append(Variable(name.value, coords))
        if not isinstance(term.mean, float):
            means.append(Variable(name.mu))
        if not all(isinstance(scale, float) for scale in term.scales):
            scales.append(Variable(name.sd, by_scale))
        if term.correlation is not None:
            scales.append(Variable(name.cor, columns | {f"{name.value}_column2": term.X.labels}))
        scales += [Variable(one.name, one.coords) for one in term_parameters(term, name)]
    scales += [Variable("sigma")] if noise.learns_sigma else []
    of_noise = noise.structure.parameters if noise.structure else ()
    for one in of_noise:
        scales += [Variable(name, one.coords) for name in (*one.derived, one.name)]
    return {v.name: v for v in [*fixed, *means, *scales, *effects]}, [v.name for v in scales]
