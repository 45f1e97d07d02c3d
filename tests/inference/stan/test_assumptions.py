"""What we count on in Stan and cmdstanpy, beyond what their manuals promise."""

import os
import subprocess
import sys

import numpy as np
import pytest
from common import ROOT

from marginalstan.inference.stan import tuning
from marginalstan.inference.stan.engines import Initial, Settings, run


def test_the_short_warm_up_keeps_the_metric(engine):
    """A metric whose sds are 1,000 times too large makes the step size 1,000 times too small, until it is replaced."""
    program = "parameters { vector[2] x; } model { x ~ std_normal(); }"
    start = np.zeros((1, 2))
    initial = Initial({"x": start}, start, 1e6 * np.eye(2), others=0)

    def step_size(warmup):
        settings = Settings(draws=1, warmup=warmup, chains=1, seed=1, dense_metric=True, initial=initial)
        return run(engine, program, {}, settings).stats["step_size"].item()

    assert step_size(tuning.WARMUP) < 0.02 < step_size(200)


BUILD = """
import sys
from pathlib import Path
import cmdstanpy.compilation
from marginalstan.inference.stan.engines import cmdstan

def make(cmd, **_):
    executable = Path(cmd[-1])
    executable.write_bytes(executable.with_suffix(".stan").read_bytes())

cmdstanpy.compilation.do_command = make
cmdstanpy.compilation.cmdstan_path = lambda: sys.argv[1]
cmdstan._check_syntax = lambda source: None
cmdstan._fingerprint = lambda code: "0"
built = cmdstan._executable('// \\u03c3\\nmodel { print("\\u03c1"); }', Path(sys.argv[1]), False)
sys.stdout.buffer.write(built.read_bytes())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a C locale that is ASCII")
@pytest.mark.parametrize(
    ("utf8", "built"), [("0", '// <U+03C3>\nmodel { print("<U+03C1>"); }'), ("1", '// σ\nmodel { print("ρ"); }')]
)
def test_cmdstanpy_can_read_the_program_in_any_locale(tmp_path, utf8, built):
    """The real cmdstanpy reads the program, and a stand-in for make copies it."""
    locale = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": utf8}
    environment = os.environ | locale | {"MARGINALSTAN_CACHE": str(tmp_path / "cache")}
    output = subprocess.check_output([sys.executable, "-c", BUILD, tmp_path], cwd=ROOT, env=environment)
    assert output.decode() == built
