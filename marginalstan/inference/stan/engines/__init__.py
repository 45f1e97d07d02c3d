"""Two interchangeable ways to sample a Stan program: CmdStan, and an embedded interpreter that needs no compiler.

Read `records.py` first, for what an engine is given and what it returns. Then `embedded.py` and `cmdstan.py` are one
engine each, and `data.py` encodes the data for both. `children.py` lets Ctrl-C end CmdStan's processes. The rest serve
the embedded engine: `aliases.py` and `random_arguments.py` deal with its quirks, and `climbing.py` finds a mode.
"""

from collections.abc import Mapping
from typing import Any

from marginalstan.errors import EngineError, InputError, listing, nearest
from marginalstan.inference.stan.engines import cmdstan, embedded
from marginalstan.inference.stan.engines.data import write_data
from marginalstan.inference.stan.engines.records import Initial, Run, Settings

__all__ = ["ENGINES", "Initial", "Run", "Settings", "choose_engine", "run", "write_data"]

ENGINES = ("auto", "cmdstan", "embedded")


def choose_engine(engine: str) -> str:
    """Resolve "auto" to "cmdstan" or "embedded", and check that an engine asked for by name can run."""
    if engine not in ENGINES:
        raise InputError(f"engine must be one of {listing(ENGINES)}, not {engine!r}.{nearest(engine, ENGINES)}")
    if engine == "embedded" and embedded.obstacle() is None:
        return engine
    without_cmdstan = cmdstan.obstacle()
    if without_cmdstan is None and engine != "embedded":
        return "cmdstan"
    if without_embedded := embedded.obstacle():
        remedy = without_cmdstan or 'CmdStan is installed, so choose the engine "cmdstan".'
        raise EngineError(
            f"{without_embedded}\n{remedy}\nOr use integrate() (--method quadrature), which needs no Stan."
        )
    if engine == "auto":
        return "embedded"
    raise EngineError(f'{without_cmdstan}\nOr choose the engine "embedded", which needs no installation.')


def run(engine: str, code: str, data: Mapping[str, Any], settings: Settings) -> Run:
    """Sample a program with NUTS.

    Raises InputError if Stan rejects the program or its data, and EngineError if it cannot be built or run.
    """
    sample = cmdstan.sample if choose_engine(engine) == "cmdstan" else embedded.sample
    return sample(code, data, settings)
