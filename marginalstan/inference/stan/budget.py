"""The work of the Stan runs behind one `Model.fit`, counted in leapfrog steps so that a seed fixes it.

Stan cannot be told to stop after so much work. But a tree of depth d has at most 2^d − 1 steps, so a limit on the depth
bounds a run's work before it starts. Shallow trees leave the posterior as it is, and only slow the chains' mixing.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from marginalstan.inference.stan.engines import Run, Settings


@dataclass
class Budget:
    run: Callable[[Settings], Run]
    step_seconds: float
    """The time of one leapfrog step of every chain."""
    seconds: float
    """The work that is left. It is infinite if the user chose the method."""
    steps: float = 0.0
    """The mean steps of an iteration in the last run."""
    has_cut: bool = False
    """Whether the limit has shortened a trajectory, or kept a run from starting."""

    def depth(self, iterations: int, deepest: int) -> int:
        """The deepest trees, up to `deepest`, that so many iterations could all afford. It is at least 1."""
        affordable_steps = max(self.seconds / (iterations * self.step_seconds), 1)
        return int(min(math.log2(affordable_steps + 1), deepest))

    def seconds_for(self, iterations: int) -> float:
        """If they take as many steps each as those of the last run did."""
        return iterations * self.steps * self.step_seconds

    def allows(self, iterations: int) -> bool:
        """Whether a further run of this length may start."""
        is_affordable = self.seconds_for(iterations) <= self.seconds
        self.has_cut |= not is_affordable
        return is_affordable

    def sample(self, settings: Settings) -> Run:
        """Run Stan within what is left. It reports no steps of warm-up, so those are charged like the others."""
        iterations = settings.warmup + settings.draws
        depth = self.depth(iterations, settings.max_treedepth)
        run = self.run(replace(settings, max_treedepth=depth))
        self.has_cut |= depth < settings.max_treedepth and bool((run.stats["tree_depth"] >= depth).any())
        self.steps = float(run.stats["n_steps"].mean())
        self.seconds -= self.seconds_for(iterations)
        return run
