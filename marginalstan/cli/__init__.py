"""The command line. Results go to standard output, and everything else to standard error.

Read `options.py` first, which declares the commands and their flags. `commands.py` has a function for each command.
"""

import os
import sys
import warnings
from collections.abc import Sequence

from marginalstan.cli.options import parser
from marginalstan.cli.wording import with_flags
from marginalstan.errors import EngineError, InputError


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):
        # Labels may be in any script. A terminal shows what it can, and a file gets UTF-8.
        sys.stdout.reconfigure(errors="backslashreplace", **({} if sys.stdout.isatty() else {"encoding": "utf-8"}))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(f"Warning: {with_flags(message)}", file=sys.stderr)
            from marginalstan.cli import commands

            getattr(commands, options.command)(options)
            sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again as it exits
        return 141  # as shells report SIGPIPE: 128 + 13
    except (InputError, EngineError, OSError) as error:
        print(f"Error: {with_flags(error)}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except MemoryError:
        print("Error: out of memory. Take fewer draws, or use --method quadrature --draws 0.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130  # as shells report SIGINT: 128 + 2
    return 0
