"""The `priors` mapping, which overrides the priors of a model's terms and noise."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from marginalstan.errors import MOST_CHOICES, InputError, listing, nearest
from marginalstan.spec.noise import Noise
from marginalstan.spec.priors import Flat, ScalePrior, checked_scale, is_number
from marginalstan.spec.terms import Term, with_priors
from marginalstan.spec.variables import Names

EVERY_SD = "sd"
"""The key for all the scales of all Grouped terms."""


def _targets(terms: Sequence[Term], names: Sequence[Names]) -> dict[str, list[tuple[int, str, int | None]]]:
    """What each key of `priors` sets: the term's position, its argument, and one column or all."""
    whole: dict[str, list[tuple[int, str, int | None]]] = {}
    labelled: dict[str, list[tuple[int, str, int | None]]] = {}
    for i, (term, name) in enumerate(zip(terms, names, strict=True)):
        variable = name.sd if term.scales else name.value
        argument = "scale" if term.scales else "prior"
        whole[variable] = [(i, argument, None)]
        whole |= {own: [(i, parameter, None)] for parameter, own in name.own.items()}
        if term.scales and term.groups is None:
            whole[name.mu] = [(i, "mean", None)]
            continue
        if len(term.scales) > 1:
            whole[name.cor] = [(i, "correlation", None)]
        for j, label in enumerate(term.X.labels):
            whole[f"{variable}[{label}]"] = [(i, argument, j)]
            if not term.scales:
                labelled.setdefault(str(label), []).append((i, argument, j))
    return labelled | whole


def _suits_only_a_scale(prior: object) -> bool:
    """A coefficient may be labelled sd too, and keeps the priors that it can take."""
    return is_number(prior) or (isinstance(prior, ScalePrior) and not isinstance(prior, Flat))


def overridden(terms: Sequence[Term], names: Sequence[Names], noise: Noise, priors: Any) -> tuple[list[Term], Noise]:
    """Apply a mapping keyed by posterior variable or coefficient label. The narrower key wins."""
    if not isinstance(priors, Mapping):
        raise InputError(f"priors must be a mapping such as {{'sigma': HalfNormal(1)}}, not {type(priors).__name__}.")
    changed = list(terms)
    targets = _targets(terms, names)
    has_sigma = noise.has_sigma
    if has_sigma:
        targets.pop("sigma", None)
        noise = replace(noise, sigma=checked_scale(priors.get("sigma", noise.sigma), "sigma"))
    own = ["sigma"] * has_sigma
    if noise.structure is not None:
        own += noise.structure.keys
        noise = replace(noise, structure=noise.structure.overridden(priors))
    edits = []
    grouped = [i for i, term in enumerate(terms) if term.is_group_effect]
    for key, prior in priors.items():
        if key in own:
            continue
        if key == EVERY_SD and grouped and (key not in targets or _suits_only_a_scale(prior)):
            for i in grouped:
                changed[i] = with_priors(changed[i], scale=checked_scale(prior, f"priors[{key!r}]"))
            continue
        if key not in targets:
            whole = [name for name, places in targets.items() if places[0][2] is None]
            single = sorted((name for name in targets if name not in whole), key=lambda name: "[" in name)
            valid = own + whole + [EVERY_SD] * bool(grouped) + single
            raise InputError(
                f"priors has the unknown key {key!r}.{nearest(key, valid)} The keys are {listing(valid, MOST_CHOICES)}."
            )
        if len(targets[key]) > 1:
            choices = [f"{names[i].value}[{key}]" for i, _, _ in targets[key]]
            raise InputError(f"More than one term has a column {key!r}. In priors, use one of {listing(choices)}.")
        edits.append((*targets[key][0], prior))
    for i, argument, column, prior in sorted(edits, key=lambda edit: edit[2] is not None):
        value = prior
        if column is not None:
            value = list(getattr(changed[i], argument))
            value[column] = prior
        changed[i] = with_priors(changed[i], **{argument: value})
    return changed, noise
