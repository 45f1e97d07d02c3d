"""A model in words: every prior as it was resolved."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from marginalstan.inputs import Inputs
from marginalstan.posterior.posterior import Posterior
from marginalstan.spec.parameters import Declared, Stated
from marginalstan.spec.priors import Scale


def heading(inputs: Inputs) -> str:
    terms = " + ".join(repr(term) for term in inputs.terms)
    text = inputs.formula.formula if inputs.formula else f"{inputs.outcome} ~ {terms}"
    structure = None if inputs.formula else inputs.noise.structure
    extras = [repr(part) for part in structure.parts] if structure else []
    extras += inputs.noise.notes()
    if inputs.offset is not None:
        extras.append("offset")
    with_extras = "".join(f", with {name}" for name in extras)
    return f"{text}  ({len(inputs.y):,} rows{with_extras})"


def _scale(name: str, scale: Scale | None, given: Scale | None) -> tuple[str, str, str]:
    prior = f"fixed at {scale:g}" if isinstance(scale, float) else repr(scale)
    return name, prior, "default" if given is None else ""


def _own_parameters(
    declared: Mapping[str, Declared], resolved: Mapping[str, Stated], given: Mapping[str, Stated]
) -> list[tuple[str, str, str]]:
    """The rows of `prior_table` for the parameters that a term or a noise structure has of its own."""
    table = []
    for name, stated in given.items():
        parameter = declared[name].parameter(resolved[name])
        if parameter is None:
            numbers = np.array(stated, dtype=float).ravel()
            table.append((name, f"fixed at {', '.join(f'{number:g}' for number in numbers)}", ""))
        elif isinstance(parameter.prior, tuple):
            (labels,) = parameter.coords.values()
            each = stated if isinstance(stated, tuple) else [None] * len(parameter.prior)
            for label, one, before in zip(labels, parameter.prior, each, strict=True):
                table.append((f"{name}[{label}]", repr(one), "default" if before is None else ""))
        elif stated is None:
            table.append((parameter.name, str(parameter.prior), ", ".join(filter(None, ["default", parameter.note]))))
        else:
            table.append((name, str(parameter.prior), ""))
    return table


def prior_table(posterior: Posterior) -> list[tuple[str, str, str]]:
    """Each variable, its prior, and a note."""
    given = posterior.inputs
    resolved = posterior.resolved
    fixed = posterior.design.fixed
    table = []
    centred = fixed.center.any() or posterior.design.centers
    for i, (term, before, name) in enumerate(zip(resolved.terms, given.terms, given.names, strict=True)):
        labels = term.X.labels
        if not term.scales:
            members = fixed.intercept[fixed.places[i]] != 0
            at_means = centred and all(before.prior[j] is None for j in np.flatnonzero(members))
            for label, prior, stated, member in zip(labels, term.prior, before.prior, members, strict=True):
                default = "default, at the predictors' means" if member and at_means else "default"
                table.append((f"{name.value}[{label}]", repr(prior), "" if stated else default))
            continue
        mean = f"{term.mean:g}" if isinstance(term.mean, float) else name.mu
        spread = f"{name.sd}, {name.cor}" if term.correlation else name.sd
        table.append((name.value, f"Normal({mean}, {spread})", term.note))
        if not isinstance(term.mean, float):
            table.append((name.mu, repr(term.mean), ""))
        for label, scale, stated_scale in zip(labels, term.scales, before.scales, strict=False):
            sd_name = f"{name.sd}[{label}]" if len(term.scales) > 1 else name.sd
            table.append(_scale(sd_name, scale, stated_scale))
        if term.correlation:
            table.append((name.cor, repr(term.correlation), ""))
        for short, own in name.own.items():
            declared = replace(term.declared[short], name=own)
            table += _own_parameters({own: declared}, {own: term.stated[short]}, {own: before.stated[short]})
    if given.noise.has_sigma:
        table.append(_scale("sigma", resolved.noise.sigma, given.noise.sigma))
    if resolved.noise.structure and given.noise.structure:
        structure = resolved.noise.structure
        table += _own_parameters(structure.declared, structure.priors, given.noise.structure.priors)
    return table
