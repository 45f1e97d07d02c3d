"""A model's inputs as JSON and numeric arrays, and back. docs/saving.md describes the format."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from marginalstan.inputs import Inputs
from marginalstan.linalg.counts import VARIANT_FIELDS, Counts, Packed
from marginalstan.spec import Term
from marginalstan.spec.levels import plain_labels
from marginalstan.spec.matrix import Matrix
from marginalstan.spec.noise import Noise
from marginalstan.spec.parameters import State
from marginalstan.spec.precision import Structure
from marginalstan.spec.priors import PRIORS, Prior
from marginalstan.spec.residuals import CORRELATIONS
from marginalstan.spec.sigma import Sigma
from marginalstan.spec.terms import KINDS, priors_of, with_priors

if TYPE_CHECKING:
    from marginalstan.formula import Formula

INLINE = 16
"""An array of up to this many numbers stands in the JSON, because netCDF's writers differ on scalars and empty arrays.
The size is a convention of the saved format. The reader takes either form at any size."""
NESTED = "basis"
"""The one entry of a term's state that is a state itself, and not an array."""


class Packer:
    """Numeric arrays are set aside in `arrays`, and the JSON names them."""

    def __init__(self, arrays: dict[str, Any] | None = None) -> None:
        self.arrays = {} if arrays is None else arrays

    def pack(self, values: Any) -> Any:
        if values is None:
            return None
        if sparse.issparse(values):
            parts = [self.pack(part) for part in (values.data, values.indices, values.indptr)]
            return {"csr": parts, "shape": values.shape}
        if isinstance(values, Counts):
            return self._pack_counts(values.packed())
        values = np.asarray(values)
        if values.dtype.kind in "OUT":  # objects, or either of NumPy's kinds of string
            return {"text": values.tolist()}
        if values.size <= INLINE:
            return {"numbers": values.ravel().tolist(), "type": values.dtype.name, "shape": values.shape}
        name = f"array{len(self.arrays)}"
        self.arrays[name] = values.astype(np.float32) if values.dtype == np.float16 else values
        return {"array": name}

    def unpack(self, entry: Any) -> Any:
        if entry is None:
            return None
        if "csr" in entry:
            parts = tuple(self.unpack(part) for part in entry["csr"])
            matrix = sparse.csr_array(parts, shape=tuple(entry["shape"]))
            matrix.check_format()
            return matrix
        if "counts" in entry:
            return self._unpack_counts(entry)
        if "numbers" in entry:
            return np.array(entry["numbers"], dtype=entry["type"]).reshape(entry["shape"])
        if "text" in entry:
            return np.array(entry["text"], dtype=object)
        return self.arrays[entry["array"]]

    def pack_model(self, given: Inputs, resolved: Inputs) -> dict[str, Any]:
        """The two differ only in their priors: `resolved` has the defaults filled in."""
        structure = given.noise.structure
        return {
            "y": self.pack(given.y),
            "weights": self.pack(given.noise.weights),
            "se": self.pack(given.noise.se),
            "offset": self.pack(given.offset),
            "rows": self.pack(plain_labels(given.rows)),
            "outcome": given.outcome,
            "formula": self._pack_formula(given),
            "terms": [self._pack_term(term) for term in given.terms],
            "residuals": structure and self._pack_structure(structure),
            "given": _pack_priors(given),
            "resolved": _pack_priors(resolved),
        }

    def unpack_model(self, model: dict[str, Any]) -> tuple[Inputs, Inputs]:
        """The inputs as they were given, and with their priors resolved."""
        formula = self._unpack_formula(model["formula"])
        terms = tuple(self._unpack_term(entry) for entry in model["terms"])
        structure = self._unpack_structure(model.get("residuals"))
        without_priors = Inputs(
            terms=terms,
            noise=Noise(None, self.unpack(model["weights"]), self.unpack(model["se"]), structure),
            rows=pd.Index(self.unpack(model["rows"])),
            outcome=model["outcome"],
            formula=formula,
            y=self.unpack(model["y"]),
            offset=self.unpack(model["offset"]),
        )
        return _with_priors(without_priors, model["given"]), _with_priors(without_priors, model["resolved"])

    def _pack_counts(self, packed: Packed) -> dict[str, Any]:
        parts = (packed.cells, packed.means, packed.row_labels, packed.column_labels)
        entry: dict[str, Any] = {"counts": [self.pack(part) for part in parts]}
        if packed.variants is not None:
            entry["variants"] = {name: self.pack(packed.variants[name]) for name in VARIANT_FIELDS}
        return entry

    def _unpack_counts(self, entry: dict[str, Any]) -> Counts:
        cells, means, rows, columns = map(self.unpack, entry["counts"])
        variants = pd.DataFrame(self._unpack_state(entry["variants"])) if "variants" in entry else None
        return Counts.of(Packed(cells, means, pd.Index(rows), pd.Index(columns), variants))

    def _pack_formula(self, inputs: Inputs) -> dict[str, Any] | None:
        if inputs.formula is None:
            return None
        state, arrays = inputs.formula.state()
        return {"state": state, "arrays": self._pack_state(arrays)}

    def _unpack_formula(self, entry: dict[str, Any] | None) -> "Formula | None":
        if entry is None:
            return None
        from marginalstan.formula import Formula

        return Formula.from_state(entry["state"], dict(self._unpack_state(entry["arrays"])))

    def _pack_state(self, state: State) -> dict[str, Any]:
        return {name: self.pack(values) for name, values in state.items()}

    def _unpack_state(self, entry: dict[str, Any]) -> State:
        return {name: self.unpack(values) for name, values in entry.items()}

    def _pack_structure(self, structure: Structure) -> dict[str, Any]:
        parts = (structure.sigma, structure.correlation)
        return {type(part).__name__: self._pack_state(part.state()) for part in parts if part}

    def _unpack_structure(self, entry: dict[str, Any] | None) -> Structure | None:
        if entry is None:
            return None
        states = {name: self._unpack_state(state) for name, state in entry.items()}
        sigma = Sigma.from_state(states.pop("Sigma")) if "Sigma" in states else None
        correlations = (CORRELATIONS[name].from_state(state) for name, state in states.items())  # one at most
        return Structure.of(sigma, next(correlations, None))

    def _pack_term(self, term: Term) -> dict[str, Any]:
        state: dict[str, Any] = {"covariance": None, "penalty": None if term.penalty is None else term.penalty.matrix}
        if term.covariance is not None:
            state |= term.covariance.state()
        if term.groups is not None:
            state |= {"codes": term.groups.codes, "levels": term.groups.levels}
        entry = {
            "kind": type(term).__name__,
            "name": term.name,
            "X": self.pack(term.X.values),
            "columns": term.X.columns,
        }
        for name, values in (state | dict(term.state())).items():
            assert name not in entry, f"the state of {term!r} cannot use the name {name!r}"
            entry[name] = self._pack_state(values) if name == NESTED else self.pack(values)
        return entry

    def _unpack_term(self, entry: dict[str, Any]) -> Term:
        state = {
            name: self._unpack_state(packed) if name == NESTED else self.unpack(packed)
            for name, packed in entry.items()
            if name not in ("kind", "name", "X", "columns")
        }
        X = Matrix(self.unpack(entry["X"]), entry["columns"])
        return KINDS[entry["kind"]].from_state(entry["name"], X, state)


def _pack_prior(prior: Any) -> Any:
    if isinstance(prior, tuple):
        return [_pack_prior(one) for one in prior]
    return {"kind": type(prior).__name__, "numbers": prior.numbers()} if isinstance(prior, Prior) else prior


def _unpack_prior(entry: Any) -> Any:
    if isinstance(entry, list):
        return [_unpack_prior(one) for one in entry]
    return PRIORS[entry["kind"]](**entry["numbers"]) if isinstance(entry, dict) else entry


def _pack_priors(inputs: Inputs) -> dict[str, Any]:
    terms = [{name: _pack_prior(prior) for name, prior in priors_of(term).items()} for term in inputs.terms]
    structure = inputs.noise.structure
    residuals = structure and {name: _pack_prior(prior) for name, prior in structure.priors.items()}
    return {"sigma": _pack_prior(inputs.noise.sigma), "terms": terms, "residuals": residuals}


def _with_priors(inputs: Inputs, priors: dict[str, Any]) -> Inputs:
    terms = tuple(
        with_priors(term, **{name: _unpack_prior(entry) for name, entry in own.items()})
        for term, own in zip(inputs.terms, priors["terms"], strict=True)
    )
    structure = inputs.noise.structure
    if structure is not None:
        stated = {name: _unpack_prior(entry) for name, entry in priors["residuals"].items()}
        # The structure keeps the parameter that was saved, whichever these priors would be given today.
        structure = replace(structure, priors=structure.overridden(stated).priors)
    noise = replace(inputs.noise, sigma=_unpack_prior(priors["sigma"]), structure=structure)
    return replace(inputs, terms=terms, noise=noise)
