"""Brownian motion on a phylogeny. With the inner nodes among the levels, its precision has one link for each branch."""

import io
import os
import re
from collections import Counter
from pathlib import Path

import numpy as np
from scipy import sparse

from marginalstan.errors import InputError, warn
from marginalstan.genetics.newick import Node, parse_newick, place_in
from marginalstan.io.column import tidy
from marginalstan.io.encodings import detect_encoding
from marginalstan.io.numbers import is_number
from marginalstan.spec.structure import SparsePrecision

SHORTEST = 1e-9
"""A branch under this share of the tips' mean depth counts as 0. Its inverse would take over half a double's digits."""


def read_tree(path: str | os.PathLike[str], *, encoding: str | None = None) -> SparsePrecision:
    """The covariance of Brownian motion on a tree. The result goes in `covariances=` or `Grouped`.

    Two tips covary by the length of the path from the root that they share, scaled so that the tips' variances have a
    mean of 1. The inner nodes are levels too, so a fit estimates the ancestors' effects.

    Parameters
    ----------
    path : path
        A Newick file of one rooted tree, with branch lengths. Underscores in labels are kept.
    encoding : str, optional
        The file's encoding, if it is not found by itself.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from marginalstan.genetics import read_tree
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "apes.nwk")
    ...     _ = path.write_text("((human:6,chimp:6):2,gorilla:8);")
    ...     tree = read_tree(path)
    >>> tree.levels.tolist(), tree.variances.round(2).tolist()
    (['node 2', 'human', 'chimp', 'gorilla'], [0.25, 1.0, 1.0, 1.0])
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_tree takes the path of a Newick file, not {type(path).__name__}.")
    title = Path(path).name
    text = _text_of(Path(path).expanduser(), encoding)
    if text.lstrip().upper().startswith("#NEXUS"):
        raise InputError(f"{title} is a NEXUS file. Save its tree as Newick, as with ape::write.tree in R.")
    nodes = parse_newick(text, title)
    _check_nodes(nodes, text, title)
    return _brownian_motion(nodes, title)


def _text_of(path: Path, encoding: str | None) -> str:
    try:
        content = path.read_bytes()
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"{str(path)!r} cannot be opened: {reason}. Give the path of a Newick file.") from None
    if encoding is None:
        encoding, is_guess = detect_encoding(io.BytesIO(content), path.name, ())
        if is_guess:
            warn(f"{path.name} is not valid UTF-8, and was read as {encoding}. If labels are garbled, give encoding.")
    try:
        return re.sub(r"\r\n?", "\n", content.decode(encoding).lstrip("\ufeff"))
    except (LookupError, UnicodeDecodeError):
        raise InputError(f"{path.name} cannot be read as {encoding}. Save it as UTF-8.") from None


def _check_nodes(nodes: list[Node], text: str, title: str) -> None:
    tips: dict[str, Node] = {}
    for node in nodes[1:]:
        label = tidy(node.label or "")
        if node.is_tip and not label:
            raise InputError(f"{title} has a tip with no label at {place_in(text, node.offset)}. Name every tip.")
        if node.is_tip and tips.setdefault(label, node) is not node:
            raise InputError(
                f"{title} has the tip {label!r} twice, at {place_in(text, tips[label].offset)} and at "
                f"{place_in(text, node.offset)}. Give each tip its own label."
            )
        if node.length is None:
            raise InputError(
                f"{title} has no length for the branch to {repr(label) if label else 'the node'} at "
                f"{place_in(text, node.offset)}. Every branch needs one. In R, ape::compute.brlen gives some to a "
                "tree that has none."
            )


def _labels(nodes: list[Node]) -> list[str]:
    """An inner node keeps its label if that is its own, and is not a number such as a bootstrap support.

    The others are numbered in the order of their opening brackets, in which the root is the first.
    """
    given = [tidy(node.label or "") for node in nodes]
    counts = Counter(given)
    numbers = np.cumsum([not node.is_tip for node in nodes])
    labels = []
    for node, label, number in zip(nodes, given, numbers, strict=True):
        if not node.is_tip and (not label or counts[label] > 1 or is_number(label)):
            label = f"node {number}"
            while label in counts:
                label += "_"
        labels.append(label)
    return labels


def _brownian_motion(nodes: list[Node], title: str) -> SparsePrecision:
    labels = _labels(nodes)
    lengths = np.array([0.0] + [node.length for node in nodes[1:]])
    depths = np.zeros(len(nodes))
    for i, node in enumerate(nodes[1:], start=1):
        depths[i] = depths[node.parent] + lengths[i]
    mean_depth = depths[[node.is_tip for node in nodes]].mean()

    # A node at the end of a branch of no length is its parent. If it is a tip, the two go by the tip's label.
    same_as = np.arange(len(nodes))
    tips_at: dict[int, str] = {0: "the root"}
    for i, node in enumerate(nodes[1:], start=1):
        if lengths[i] <= SHORTEST * mean_depth:
            same_as[i] = same_as[node.parent]
        if node.is_tip:
            if same_as[i] in tips_at:
                raise InputError(
                    f"In {title}, the tip {labels[i]!r} is at no distance from {tips_at[same_as[i]]}. Give its "
                    "branch a small length, or drop the tip."
                )
            tips_at[same_as[i]] = f"the tip {labels[i]!r}"
            labels[same_as[i]] = labels[i]

    # Each branch adds an independent change. The root is 0, so it has no column.
    kept = np.flatnonzero(same_as == np.arange(len(nodes)))[1:]
    parents = same_as[[nodes[i].parent for i in kept]]
    identity = sparse.eye_array(len(nodes), format="csr")
    changes = (identity[kept] - identity[parents])[:, kept]
    Q = changes.T @ sparse.diags_array(mean_depth / lengths[kept]) @ changes
    return SparsePrecision(sparse.csr_array(Q), np.array(labels, dtype=object)[kept])
