"""The comment that opens a program: the model and every prior, in words."""

import re
from typing import Any

from marginalstan.inference.stan.layout import Layout
from marginalstan.inference.stan.names import identifiers
from marginalstan.posterior.describe import heading, prior_table

_HARMLESS = re.compile(r"""[\w .,:~+\-*/^%|&!=<>()\[\]'"`$]*""")


def _harmless(text: str) -> str:
    """Text as it is, if it can neither end a comment nor pass for a statement. Otherwise its words alone."""
    if _HARMLESS.fullmatch(text) and "/*" not in text and "*/" not in text:
        return text
    return " ".join(identifiers([word])[word] for word in re.findall(r"\w+", text))


def header_context(layout: Layout, own_priors: set[str] | None, ready: str | None = None) -> dict[str, Any]:
    """`own_priors` has the names in a template's priors block, if there is one. `ready` is the template's name."""
    inputs = layout.posterior.inputs
    structure = layout.regression.structure
    groups = len(structure.correlation.groups.levels) if structure and structure.correlation else 0
    scales = {"sigma", *(names.sd for names in inputs.names)}
    priors = []
    for name, prior, note in prior_table(layout.posterior):
        # A row such as sd_g[x] belongs to the variable with the longest name that it starts with.
        variable = max((v for v in [*layout.ids] if name == v or name.startswith(f"{v}[")), key=len)
        known = prior.startswith("fixed at")
        if own_priors is not None and variable in scales and not known:
            note = "within the bounds declared below" if prior.startswith("Uniform") else ""
            prior = "the template's prior"
        elif own_priors and structure and variable in own_priors & set(structure.declared) and not known:
            note = "times what the template adds"
        label = name[len(variable) + 1 : -1]
        # The arguments of a prior are numbers and the names of other variables.
        for other in sorted((v for v in layout.ids if layout.ids[v] != v), key=len, reverse=True):
            prior = re.sub(rf"(?<=[( ]){re.escape(other)}(?=[,)])", layout.ids[other], prior)
        shown = layout.ids[variable] + (f"[{_harmless(label)}]" if name != variable else "")
        priors.append((shown, ("is " if known else "~ ") + _harmless(prior), note))
    terms = [
        f"{'X' if term.groups is None else 'Z'}_{layout.ids[names.value]} * {layout.ids[names.value]}"
        for term, names in zip(inputs.terms, inputs.names, strict=True)
    ]
    return {
        "heading": _harmless(heading(inputs)),
        "outcome": _harmless(str(inputs.outcome)),
        "terms": ["offset"] * (inputs.offset is not None) + terms,
        "noise": inputs.noise.notes(),
        **layout.noise,
        "groups": f"{groups:,} group{'s' * (groups > 1)}",
        "priors": priors,
        "changes": layout.changes,
        "ready": ready,
        "marginalize": layout.marginalize,
        "draws_coefficients": layout.draws_coefficients,
    }
