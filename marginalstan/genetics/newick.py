"""The Newick format of a tree, such as ((a:1,b:1):2,c:3);"""

import math
import re
from dataclasses import dataclass

from marginalstan.errors import InputError
from marginalstan.io.column import QUOTED_CHARACTERS

_TOKEN = re.compile(
    r"""(?P<skipped>[\s\x1a]+|\[[^\]]*\])
      | (?P<mark>[(),:;])
      | (?P<quoted>'(?:[^']|'')*'|"[^"]*")
      | (?P<word>[^\s(),:;\[\]'"]+(?:[ ]+[^\s(),:;\[\]'"]+)*)
      | (?P<stray>.)""",
    re.VERBOSE,
)


@dataclass
class TreeNode:
    parent: int
    """Its position in the list of nodes, or -1 for the root."""
    offset: int
    """Where it stands in the text."""
    label: str | None = None
    length: float | None = None
    is_tip: bool = True


def place_in(text: str, offset: int) -> str:
    line = text.count("\n", 0, offset) + 1
    character = offset - text.rfind("\n", 0, offset)
    return f"line {line}, character {character}"


def _branch_length(word: str) -> float | None:
    try:
        length = float(word)
    except ValueError:
        return None
    return length if 0 <= length < math.inf else None


def parse_newick(text: str, title: str) -> list[TreeNode]:
    """The nodes of one tree, each after its parent. There is no recursion, so a tree may be of any depth."""

    def malformed(offset: int, problem: str) -> InputError:
        reach = QUOTED_CHARACTERS // 2
        near = text[max(offset - reach, 0) : offset + reach].strip()
        return InputError(f"{title} is not a valid Newick tree: at {place_in(text, offset)}, near {near!r}, {problem}.")

    nodes = [TreeNode(-1, 0)]
    current = 0
    previous = ""
    for token in _TOKEN.finditer(text):
        if token.lastgroup == "skipped":
            continue
        word = token[0]
        offset = token.start()
        node = nodes[current]
        if previous == ";":
            raise malformed(offset, "there is more after the tree's semicolon. Keep one tree in the file")
        if token.lastgroup == "stray":
            raise malformed(offset, f"{word} has no partner. Close the quote or the comment")
        if previous == ":":
            node.length = _branch_length(word)
            if node.length is None:
                raise malformed(offset, f"a branch length must be a number that is not negative, not {word!r}")
        elif word == "(" and previous in ("", "(", ","):
            node.is_tip = False
            nodes.append(TreeNode(current, token.end()))
            current = len(nodes) - 1
        elif word in (",", ")") and node.parent < 0:
            raise malformed(offset, f"{word!r} is outside all brackets. Check that they match")
        elif word == ",":
            nodes.append(TreeNode(node.parent, token.end()))
            current = len(nodes) - 1
        elif word == ")":
            current = node.parent
            nodes[current].offset = offset
        elif token.lastgroup != "mark" and previous in ("", "(", ",", ")"):
            node.label = word if token.lastgroup == "word" else word[1:-1].replace("''", "'")
            node.offset = offset
        elif word != ";" and (word != ":" or node.length is not None):
            raise malformed(offset, f"{word!r} is out of place. Check for a missing comma, and quote odd labels")
        previous = word
    if current or previous == ":":
        raise malformed(len(text.rstrip()), "the tree ends early. Check that the file is whole and its brackets match")
    if len(nodes) == 1:
        raise InputError(f"{title} holds no Newick tree, which looks like ((a:1,b:1):2,c:3);")
    return nodes
