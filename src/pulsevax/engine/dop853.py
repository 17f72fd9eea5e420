"""Dormand and Prince's pair of order 8(5, 3), as given by Hairer, Nørsett and Wanner (1993)."""

from collections.abc import Sequence

from pulsevax.engine.explicit import Explicit
from pulsevax.engine.staged import Int, Real

C = (
    0, 0.05260015195876773, 0.0789002279381516, 0.1183503419072274, 0.2816496580927726, 0.3333333333333333, 0.25,
    0.3076923076923077, 0.6512820512820513, 0.6, 0.8571428571428571, 1.0, 1.0,
)  # fmt: skip
A: tuple[tuple[float, ...], ...] = (
    (),
    (0.05260015195876773,),
    (0.0197250569845379, 0.0591751709536137),
    (0.02958758547680685, 0, 0.08876275643042054),
    (0.2413651341592667, 0, -0.8845494793282861, 0.924834003261792),
    (0.037037037037037035, 0, 0, 0.17082860872947386, 0.12546768756682242),
    (0.037109375, 0, 0, 0.17025221101954405, 0.06021653898045596, -0.017578125),
    (0.03709200011850479, 0, 0, 0.17038392571223998, 0.10726203044637328, -0.015319437748624402, 0.008273789163814023),
    (0.6241109587160757, 0, 0, -3.3608926294469414, -0.868219346841726, 27.59209969944671, 20.154067550477894,
     -43.48988418106996),
    (0.47766253643826434, 0, 0, -2.4881146199716677, -0.590290826836843, 21.230051448181193, 15.279233632882423,
     -33.28821096898486, -0.020331201708508627),
    (-0.9371424300859873, 0, 0, 5.186372428844064, 1.0914373489967295, -8.149787010746927, -18.52006565999696,
     22.739487099350505, 2.4936055526796523, -3.0467644718982196),
    (2.273310147516538, 0, 0, -10.53449546673725, -2.0008720582248625, -17.9589318631188, 27.94888452941996,
     -2.8589982771350235, -8.87285693353063, 12.360567175794303, 0.6433927460157636),
    (0.054293734116568765, 0, 0, 0, 0, 4.450312892752409, 1.8915178993145003, -5.801203960010585, 0.3111643669578199,
     -0.1521609496625161, 0.20136540080403034, 0.04471061572777259),
)  # fmt: skip
FIFTH = (
    0.01312004499419488, 0, 0, 0, 0, -1.2251564463762044, -0.4957589496572502, 1.6643771824549864,
    -0.35032884874997366, 0.3341791187130175, 0.08192320648511571, -0.022355307863886294,
)  # fmt: skip
THIRD = (31 / 127, 0, 0, 0, 0, 0, 0, 0, 12675 / 17272, 0, 0, 3 / 136)  # the weights of a solution of order 3


class DOP853(Explicit):
    """The method for smooth runs of which only the end, or a few rows, are wanted.

    It takes about a quarter of the steps of the fifth-order pair, at twice the cost each, so it is about twice as
    quick. Its dense output would cost three more stages and a longer polynomial, so runs that read inside their steps
    do not use it.
    """

    order, cost, times, weights = 8, 2.0, C, A

    def error(self, h: Real, i: Int | int) -> Real:
        """The fifth-order estimate, scaled down by its ratio to the third-order one so that it shrinks like h^8."""
        fifth, third = h * self._mix(FIFTH, i), self.new[i] - self._lanes.y[i] - h * self._mix(THIRD, i)
        return fifth * (abs(fifth) / (abs(fifth) + 0.1 * abs(third) + 1e-300)) + self.new_slope[i] * 0

    def dense(self, h: Real, i: Int | int) -> Sequence[Real]:
        raise TypeError("the eighth-order method has no dense output")
