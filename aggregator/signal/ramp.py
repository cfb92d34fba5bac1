"""A gateway's mFRR ramp: each new target is reached in `ramp_s`, from wherever it then is."""

import math
from typing import NamedTuple


class Ramp(NamedTuple):
    from_kw: float = 0.0
    to_kw: float = 0.0
    starts_at: float = -math.inf
    ends_at: float = -math.inf

    def kw_at(self, at: float) -> float:
        if at >= self.ends_at:
            return self.to_kw
        if at <= self.starts_at:
            return self.from_kw
        done = (at - self.starts_at) / (self.ends_at - self.starts_at)
        return self.from_kw + done * (self.to_kw - self.from_kw)
