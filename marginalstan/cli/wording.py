"""The package's messages name Python's arguments. Here they are put in the terms of the command line."""

import re

_QUOTED = r"(?<!\w)'[^']*'"
"""The user's own names and labels stand in quotes, and are left as they are."""

_FLAGS = {
    # Advice that has no flag
    r"Take fewer draws, or use model\.fit\(omit=\.\.\.\)": "Take fewer draws, or use omit in Python",
    r"fit\(omit=\.\.\.\)|omit=": "the argument omit of Python's Model.fit",
    r"Pass offset=": "Use Python's Fit.predict, which takes an offset",
    # Advice that already gives its flag
    r'\w+="column" \((--\w+) on the command line\)': r"\1 COLUMN",
    r"(?:fit|integrate)\(\) \((?:or )?(--method \w+)\)": r"\1",
    # The model
    r"error_covariance=V": "--error-covariance FILE",
    r'covariances=\{"(\w+)": K\}': r"--covariance \1=FILE",
    r'covariances=\{"(\w+)": ms\.(?:genetics\.)?(?:read_)?(pedigree|tree|neighbours)\(\w+\)\}': r"--\2 \1=FILE",
    # The run
    r'fit\(method="(\w+)"\)': r"--method \1",
    r'method="(\w+)"': r"--method \1",
    r"fit\(draws=1000\)": "--draws 250",
    r"draws=0": "--draws 0",
    r"draws=4000": "--draws 1000",  # the flag counts those of one chain
    r"(?:model\.)?fit\(\)": "--method auto",
    r"integrate\(\)": "--method quadrature",
    r"sample\((?:marginalize=True)?\)": "--method marginal",
    r"sample\(marginalize=False\)|marginalize=False": "--method full",
    r"adapt_delta": "--adapt-delta",
    r"the other value of centered": "the other --parameterization",
    # After the fit
    r"use variance_shares": "use the command shares",
    r"(groups|heterogeneity)\(\)": r"the command \1",
    r"noise=False": "--no-noise",
    r"group_effects=False": "--no-group-effects",
    r"at=\{'([^']*)': \[0, 1\]\}": r"--at '\1=0,1'",
    r"(se|weights)=(?=[.,](?: |$))": r"--\1 COLUMN",
    r"(at|by|against|over)=(?=[.,]?(?: |$))": r"--\1",
}
_ADVICE = re.compile("|".join([_QUOTED, *(rf"(?<![\w.-])(?:{pattern})" for pattern in _FLAGS)]))


def with_flags(message: object) -> str:
    text = str(message)

    def flag(found: re.Match[str]) -> str:
        for pattern, replacement in _FLAGS.items():
            if own := re.compile(pattern).match(text, found.start()):
                return own.expand(replacement)
        return found[0]

    return _ADVICE.sub(flag, text)
