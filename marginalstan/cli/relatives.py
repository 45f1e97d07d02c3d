"""The known covariances that the command line reads from a pedigree, a tree or a map."""

from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from marginalstan.errors import InputError


def with_relatives(covariances: Mapping[str, Any], options: Namespace) -> dict[str, Any]:
    """Those of --covariance, and those of --pedigree, --tree and --neighbours."""
    found = dict(covariances)
    for kind in ("pedigree", "tree", "neighbours"):
        for text in getattr(options, kind):
            name, _, path = text.partition("=")
            name = name.strip()
            if not path:
                raise InputError(f"Cannot read --{kind} {text!r}. Write it as TERM=FILE, as in id=FILE for (1 | id).")
            if name in found:
                raise InputError(f"The term {name!r} is given two covariances. Keep one, or copy its column.")
            found[name] = _read(kind, path)
    return found


def _read(kind: str, path: str) -> Any:
    from marginalstan.genetics import pedigree, read_tree
    from marginalstan.io.maps import neighbours

    if kind == "tree":
        return read_tree(path)
    return pedigree(path) if kind == "pedigree" else neighbours(path)
