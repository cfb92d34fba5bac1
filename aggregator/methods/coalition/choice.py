"""The program that joins the DERs: the request, its cover, the mix of kinds, the connections."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

from aggregator.methods.coalition.offer import Offer
from aggregator.methods.coalition.power import Profile
from aggregator.methods.coalition.request import Coalition, Key, Request
from aggregator.methods.coalition.reserve import Reserve
from aggregator.methods.program import Program, Solution, Terms, scaled
from gateway.control.products import PRODUCTS

NOTHING_KW = 1e-4
_LARGE_SITES = 100
Plans = dict[Key, list[Terms]]


class Choice:
    def __init__(self, offers: Sequence[Offer], request: Request, time_limit_s: float) -> None:
        self._offers, self._request = offers, request
        self._signs = [-1 if kw < 0 else 1 for kw in request.kw]
        self.program = Program(time_limit_s)
        self.shorts: list[tuple[int, float]] = []
        self._plans: Plans = {}
        self._covers: Plans = {}
        self._add_ders()
        self._connect(self._plans)
        self._connect(self._covers)
        self._cap(self._plans)
        self._cap(self._covers)
        self._own_rows = self.program.rows
        self._met_rows: list[list[int]] = []
        self.program.begin_block(-1)
        self._lacks = self._meet()
        self._uncovered = self._cover() if request.cover_largest else []
        self._mix()

    def _add_ders(self) -> None:
        program, request = self.program, self._request
        # A cost below 0 must not make it pay to run DERs against each other.
        gain = max([0.0, *(-c for offer in self._offers for c in offer.cost_per_kwh.values())])
        reserve = Reserve(request.product) if request.product else None
        for block, offer in enumerate(self._offers):
            program.begin_block(block)
            if reserve:
                self._plans[offer.key] = reserve.capacities(program, offer)
            elif offer.power.follows_schedule:
                plan = Profile(program, offer, 2 * gain, paid=True).changes
                self._plans[offer.key] = plan
                if request.cover_largest:
                    cover = Profile(program, offer, 0.0, paid=False).changes
                    self._covers[offer.key] = cover
                    for sign, planned, maximum in zip(self._signs, plan, cover, strict=True):
                        program.row(scaled(maximum, sign) + scaled(planned, -sign), low=0.0)

    def _lack_columns(self, weight: float, is_bounded: bool) -> list[int]:
        """The worst step counts most, since that is what can be sold."""
        lacks = [
            self.program.column(0.0, abs(kw) if is_bounded else math.inf) for kw in self._request.kw
        ]
        worst = self.program.column(0.0, math.inf)
        for lack in lacks:
            self.program.row([(worst, 1.0), (lack, -1.0)], low=0.0)
        self.shorts += [(worst, weight), *((lack, weight / len(lacks)) for lack in lacks)]
        return lacks

    def _meet(self) -> list[int]:
        """Power is never more than is requested. Capacity may be, since it can come in steps."""
        lacks = self._lack_columns(10.0, is_bounded=True)
        for step, kw in enumerate(self._request.kw):
            total = scaled(_at(self._plans.values(), step), self._signs[step])
            max_kw = math.inf if self._request.product else abs(kw)
            self._met_rows.append([self.program.rows])
            self.program.row([*total, (lacks[step], 1.0)], abs(kw), max_kw)
        return lacks

    def _cover(self) -> list[int]:
        program, plans = self.program, self._covers or self._plans
        lacks, sites = self._lack_columns(1.0, is_bounded=False), _by_site(plans)
        for step, kw in enumerate(self._request.kw):
            if kw:
                sign = self._signs[step]
                owns = [scaled(_at(site, step), sign) for site in sites.values()]
                owns.sort(key=self._max_kw, reverse=True)
                min_kw = 0.0
                if self._covers and len(owns) > _LARGE_SITES:
                    # Standby is all but free, and a row for each small site slows the solver.
                    owns, min_kw = owns[:_LARGE_SITES], self._max_kw(owns[_LARGE_SITES])
                largest = program.column(min_kw, math.inf)
                for own in owns:
                    program.row([*own, (largest, -1.0)], high=0.0)
                total = scaled(_at(plans.values(), step), sign)
                if not self._covers:
                    self._met_rows[step].append(program.rows)
                program.row([*total, (largest, -1.0), (lacks[step], 1.0)], low=abs(kw))
        return lacks

    def _max_kw(self, terms: Terms) -> float:
        return sum(self.program.high[column] for column, sign in terms if sign > 0)

    def _mix(self) -> None:
        request = self._request
        kinds: dict[str, Terms] = defaultdict(list)
        for offer in self._offers:
            for terms in self._plans.get(offer.key, ()):
                kinds[offer.kind] += [(size, request.step_h) for size, _ in terms]
        fair_kwh = request.kind_share * sum(map(abs, request.kw)) * request.step_h
        for terms in kinds.values() if len(kinds) > 1 and request.mix_cost_per_kwh else ():
            beyond = self.program.column(0.0, math.inf, penalty=request.mix_cost_per_kwh)
            self.program.row([*terms, (beyond, -1.0)], high=fair_kwh)

    def _cap(self, plans: Plans) -> None:
        product = PRODUCTS.get(self._request.product or "")
        for room in self._request.rooms:
            under = [plan for key, plan in plans.items() if key[0] in room.sites]
            for sign, step in itertools.product((1, -1), range(len(self._request.kw))):
                if not product or (product.up if sign > 0 else product.down):
                    sizes = [
                        (size, 1.0) for size, way in _at(under, step) if product or way == sign
                    ]
                    if sizes:
                        self.program.row(sizes, high=room.kw(sign, step))

    def _connect(self, plans: Plans) -> None:
        """No change makes room for another: a site checks its commands one at a time."""
        sites: dict[str, list[Offer]] = defaultdict(list)
        for offer in self._offers:
            if offer.key in plans:
                sites[offer.key[0]].append(offer)
        product = PRODUCTS.get(self._request.product or "")
        for offers in sites.values():
            point = offers[0].frame.connection_point
            for sign, limit_kw in ((1, point.export_kw), (-1, point.import_kw)):
                if limit_kw is None or (product and not (product.up if sign > 0 else product.down)):
                    continue
                base_kw = sum(o.best_kw if sign > 0 and not product else o.base_kw for o in offers)
                # PV and wind make the room for their own upward reserve.
                movers = [o for o in offers if not (product and sign > 0 and o.is_weather)]
                for step in range(len(self._request.kw)):
                    terms = _at([plans[offer.key] for offer in movers], step)
                    sizes = [(size, 1.0) for size, way in terms if product or way == sign]
                    self.program.row(sizes, high=max(0.0, limit_kw - sign * base_kw))

    def lacks_kw(self, solution: Solution) -> tuple[list[float], list[float]]:
        """For each step: what is lacking, and what would be after the loss of the largest site."""
        values = solution.values
        return values[self._lacks].tolist(), values[self._uncovered or self._lacks].tolist()

    def prices(self) -> list[float]:
        """What one more kW would cost at each step, where the relaxation was solved."""
        duals = self.program.duals
        return [sum(duals[row] for row in rows) for rows in self._met_rows if duals]

    def minimum_when_paid(self, prices: Sequence[float]) -> float:
        earnings = [
            term
            for step, price in enumerate(prices)
            for term in scaled(_at(self._plans.values(), step), self._signs[step] * price)
        ]
        return self.program.minimum_when_paid(earnings, self._own_rows)

    def read(self, solution: Solution) -> Coalition:
        values: list[float] = solution.values.tolist()
        shares = _chosen(self._plans, values)
        spare = {
            key: [
                maximum + scaled(own, -1)
                for maximum, own in zip(cover, self._plans[key], strict=True)
            ]
            for key, cover in self._covers.items()
        }
        cost = float(solution.values @ self.program.money)
        return Coalition(
            shares,
            cost,
            solution.gap,
            penalty=solution.objective - cost,
            schedules_kw={
                offer.key: [round(offer.base_kw + kw, 6) + 0.0 for kw in shares[offer.key]]
                for offer in self._offers
                if offer.key in shares and not self._request.product
            },
            standby_kw=_chosen(spare, values),
        )


def _at(plans: Iterable[list[Terms]], step: int) -> Terms:
    return [term for plan in plans for term in plan[step]]


def _by_site(plans: Plans) -> dict[str, list[list[Terms]]]:
    found = defaultdict(list)
    for (site, _), plan in plans.items():
        found[site].append(plan)
    return found


def _chosen(plans: Plans, values: list[float]) -> dict[Key, list[float]]:
    found = {}
    for key, plan in plans.items():
        sums = (sum(values[column] * factor for column, factor in terms) for terms in plan)
        if any(shares := [round(kw, 6) if abs(kw) > NOTHING_KW else 0.0 for kw in sums]):
            found[key] = shares
    return found
