"""Fifty mixed sites. None is quite what its site file says."""

import random

from benchmarks.pool_signal.fleet import VirtualSite

KINDS = {
    # How many, the ranges of dead time and lag in seconds, and the cost up and down.
    "battery": (22, (0.1, 0.6), (0.1, 0.5), (0.05, 0.05)),
    "pv": (10, (1.0, 2.0), (1.0, 2.0), (0.0, 0.1)),
    "load": (12, (1.0, 3.0), (0.5, 2.0), (0.08, 0.08)),
    "generator": (6, (3.0, 6.0), (2.0, 5.0), (0.3, -0.1)),
}


def mixed_sites() -> list[VirtualSite]:
    draw, found = random.Random(7).uniform, []
    for kind, (count, dead_s, lag_s, (up, down)) in KINDS.items():
        for number in range(count):
            kw, dead, lag = round(draw(50, 250)), draw(*dead_s), draw(*lag_s)
            keys, share = {
                "battery": (f"min_kw = {-kw}\nmax_kw = {kw}\ncapacity_kwh = {kw}", 0.8),
                "pv": (f"max_kw = {kw}", 0.25),
                "load": (f"min_kw = {-kw}\nbaseline_kw = {-kw / 2}", 0.4),
                "generator": (f"max_kw = {kw}\nbaseline_kw = {kw / 2}", 0.4),
            }[kind]
            model = {
                "battery": f", start_soc_pct = {draw(30, 70)}",
                "pv": f", available_kw = {0.8 * kw}, overstates_pct = {draw(0, 5)}",
                "generator": f", ramp_kw_per_s = {kw / 50}",
            }.get(kind, "")
            keys += f"""
                publish_costs = true
                up_cost_per_kwh = {up + round(draw(0, 0.03), 2)}
                down_cost_per_kwh = {down + round(draw(0, 0.03), 2)}
                model = {{ dead_time_s = {dead}, lag_s = {lag}{model} }}
                bench.dead_time_s = {dead * draw(0.7, 1.3)}
                bench.lag_s = {lag * draw(0.7, 1.3)}
                bench.gain_error_pct = {draw(-3, 3)}
                bench.noise_kw = {0.003 * kw}
                bench.standby_kw = {0.003 * kw * (kind == "battery")}
            """
            sold_kw = dict.fromkeys(("afrr_up", "afrr_down"), share * kw)
            found.append(VirtualSite(f"{kind}-{number}", kind, keys, sold_kw, draw(0.03, 0.2)))
    return found
