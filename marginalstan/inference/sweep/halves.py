"""Two draws from each sweep of two units, for chains that reach their ESS in fewer sweeps than there are draws to make.

The state is a draw from the posterior after either unit's step. Two such states in a row would have one unit's effects
in common. So in the state that is kept, the unit that has just stepped draws its effects a second time, from the same
conditional distribution. The chains go on from its first draw, which is kept half a sweep later. No effect is then
kept twice, and the second draw takes neither a partial residual nor a move of the scales.

With whole sweeps alone, InstEval took 1.35 times as long, and movielens 1.7 times.
"""

from marginalstan.inference.sweep.chains import SweepChains
from marginalstan.linalg.arrays import Array


class HalfSweeps:
    """An `Ensemble`, whose sweep is the step of one unit."""

    def __init__(self, chains: SweepChains) -> None:
        self._chains = chains
        self.space = chains.space
        self.rng = chains.rng
        self.sweeps = 2 * chains.sweeps

    def sweep(self) -> None:
        unit = self.sweeps % 2
        if unit == 0:
            self._chains.shift()
        self._chains.update_unit(unit)
        self.sweeps += 1

    @property
    def x(self) -> Array:
        return self._chains.x

    @property
    def fixed(self) -> Array:
        return self._chains.fixed

    @property
    def contrasts(self) -> Array:
        return self._chains.contrasts

    def latent(self) -> list[Array]:
        return self._chains.latent_drawn_again()
