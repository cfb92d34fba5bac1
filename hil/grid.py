"""A synchronous area's frequency, from the swing equation.

    2 H S / f0 x df/dt = imbalance + reserves - K S df

The figures are the Nordic TSOs' low-inertia case: S = 23 GW, H S = 120 GWs, K = 1 % per Hz,
600 MW of FCR-N and 1450 MW of FCR-D. The lags of the area's reserves are our own choice.
"""

import math
import random
from collections.abc import Callable

KINETIC_MWS = 120_000.0
LOAD_MW_PER_HZ = 230.0
FCR_N_MW, FCR_D_MW = 600.0, 1450.0
_FCR_N_LAG_S, _FCR_D_LAG_S = 3.0, 2.5
_STEP_S = 0.01


class Grid:
    def __init__(
        self, imbalance_mw: Callable[[float], float], nominal_hz: float = 50.0, noise_mw: float = 0
    ) -> None:
        self._imbalance_mw, self._nominal_hz, self._noise_mw = imbalance_mw, nominal_hz, noise_mw
        self._random = random.Random(1)
        self._steps = 0
        self._deviation_hz = self._normal_mw = self._disturbance_mw = self._wander_mw = 0.0

    def frequency_hz(self, time_s: float) -> float:
        while (self._steps + 1) * _STEP_S <= time_s + 1e-9:
            self._step(self._steps * _STEP_S)
            self._steps += 1
        return self._nominal_hz + self._deviation_hz

    def _step(self, time_s: float) -> None:
        size_hz = abs(self._deviation_hz)
        normal_mw = math.copysign(FCR_N_MW * min(size_hz / 0.1, 1), -self._deviation_hz)
        beyond = min(max(size_hz - 0.1, 0) / 0.4, 1)
        disturbance_mw = math.copysign(FCR_D_MW * beyond, -self._deviation_hz)
        self._normal_mw += (normal_mw - self._normal_mw) * _STEP_S / _FCR_N_LAG_S
        self._disturbance_mw += (disturbance_mw - self._disturbance_mw) * _STEP_S / _FCR_D_LAG_S
        kick_mw = self._random.gauss(0, self._noise_mw * math.sqrt(2 * _STEP_S / 10))
        self._wander_mw += kick_mw - self._wander_mw * _STEP_S / 10
        surplus_mw = (
            self._imbalance_mw(time_s)
            + self._wander_mw
            + self._normal_mw
            + self._disturbance_mw
            - LOAD_MW_PER_HZ * self._deviation_hz
        )
        self._deviation_hz += surplus_mw * self._nominal_hz / (2 * KINETIC_MWS) * _STEP_S


def alternating_trips(time_s: float) -> float:
    """Each minute a large unit trips, by turns a generator and a load, and is made up for."""
    minute, since_s = divmod(time_s - 3, 60)
    if minute < 0:
        return 0.0
    left = min(max((45 - since_s) / 30, 0.0), 1.0)
    return (1100.0 if minute % 2 else -1450.0) * left
