"""Stand-ins for the names that Stan allows and C++ reserves, such as `class`.

stanc renames these, and CmdStan undoes that. stanli does not: it reports the new names, and cannot size anything by
such data. So the embedded engine runs a program in which none is left for stanc to rename.
"""

import re

# The words are those of stanc's src/stan_math_backend/Mangle.ml.
RENAMED_BY_STANC = frozenset(
    """
    BSD BSD4_2 BSD4_3 BSD4_4 EMSCRIPTEN STAN_MAJOR STAN_MATH_MAJOR STAN_MATH_MINOR STAN_MATH_PATCH STAN_MINOR STAN_PATCH
    VMS WIN32 alignas alignof and and_eq asm bitand bitor bool case catch char char16_t char32_t clamp class compl const
    const_cast constexpr decltype default delete do double dynamic_cast enum explicit float friend fvar goto hpux i386
    inline linux long max min minmax mips mutable namespace new noexcept not not_eq nullptr operator or or_eq private
    protected public register reinterpret_cast short signed sizeof static_assert static_cast sun switch template this
    thread_local throw try typeid typename union unsigned using virtual volatile wchar_t xor xor_eq
    """.split()  # noqa: SIM905
)
_ALIASED = RENAMED_BY_STANC | {"embedded_model"}  # stanli's name for every program, which no variable may share
_ENDING = "_alias0_"
_COMMENT = r"//[^\n]*|/\*.*?\*/"
# A string, a comment, or a word with the bracket that makes it a call.
_WORD = re.compile(rf'"[^"\n]*"|{_COMMENT}|(\w+)((?:\s|{_COMMENT})*+\()?', re.DOTALL)


def alias_program(code: str) -> tuple[str, dict[str, str]]:
    """The program with aliases for its reserved variables, and each one's alias. Functions keep their names."""
    words = _WORD.findall(code)
    # Of these words, only Stan's own two functions can share a name with a variable.
    functions = {word for word, call in words if call} - {"max", "min"}
    aliases = {word: word + _ENDING for word, call in words if word in _ALIASED and word not in functions and not call}
    return _WORD.sub(lambda token: token[0] if token[2] else aliases.get(token[1], token[0]), code), aliases


def original_names(text: str) -> str:
    """A column's name or a message, as the program's author would write it."""
    return re.sub(rf"\b_stan_|{_ENDING}\b", "", text)
