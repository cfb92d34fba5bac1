"""The chain of models that an emulated SunSpec meter, PV inverter or battery shows."""

import math
import struct

from gateway.config.devices import DerSettings, DeviceSettings
from gateway.config.profile import Profile
from gateway.drivers.sunspec.chain import MARKER, Model
from gateway.drivers.sunspec.definitions import fields
from gateway.drivers.sunspec.discovery import map_of

METER_RATING_W = 3e6
HYBRID_BATTERY = (124, 160)
"""The models of a hybrid inverter that are its battery's."""
_OF_WATTS = ("W_SF", "VAr_SF", "Var_SF", "WMax_SF", "WChaMax_SF", "DCW_SF", "WChaDisChaMax_SF")
_MODULES = ("StCha 1", "StDisCha 2", "MPPT 3")


def chain_for(profile: Profile, der: DerSettings | None) -> tuple[list[Model], dict[int, int]]:
    """The models, and every register. A Fronius battery is steered by 124, any other by 704."""
    rated_w = 1000 * max(-der.min_kw, der.max_kw, der.max_kva or 0) if der else METER_RATING_W
    exponent = max(0, math.ceil(math.log10(rated_w / 30000)))
    if der is None:
        ids = [213]
    elif der.hybrid_with or der.partner:
        ids = [103, 121, 123, *HYBRID_BATTERY]
    elif der.kind != "battery":
        ids = [103, 121, 123]
    else:
        ids = (
            [103, 121, 123, 124]
            if profile.device.manufacturer == "Fronius"
            else [701, 702, 704, 713]
        )
    numbers = dict.fromkeys(
        ("WMax", "WMaxRtg", "WChaMax", "WChaRteMax", "WDisChaRteMax"), round(rated_w / 10**exponent)
    )
    numbers |= dict.fromkeys(("WMaxLimPct", "OutWRte", "InWRte"), 10000)
    texts = {"Mn": profile.device.manufacturer or "dergate", "Md": "emulated", "Vr": "1", "SN": "1"}
    base = 40000 if profile.sunspec_base is None else profile.sunspec_base
    models, words = [], list(MARKER)
    named = [point for point in profile.points.values() if point.model]
    for model_id in dict.fromkeys((1, *ids, *(point.model or 1 for point in named))):
        own = _words(model_id, texts | {"module.IDStr": _MODULES[0]}, numbers, exponent)
        if model_id == 160:
            module_at = fields(160)["module.ID"].offset
            for label in _MODULES[1 : 3 if der and der.partner else 2]:
                unknown = {"module.DCW": 0xFFFF} if label == _MODULES[2] else {}
                own += _words(160, {"module.IDStr": label}, numbers | unknown, exponent)[module_at:]
        end = max((point.extent[1] for point in named if point.model == model_id), default=2)
        own += [0] * (max(end, 2) - len(own))
        own[:2] = model_id, len(own) - 2
        models.append(Model(model_id, base + len(words), len(own) - 2, own))
        words += own
    return models, dict(enumerate([*words, 0xFFFF, 0], base))


def _words(
    model_id: int, texts: dict[str, str], numbers: dict[str, int], exponent: int
) -> list[int]:
    words: list[int] = []
    for name, field in fields(model_id).items():
        if field.type == "sunssf":
            words.append(_exponent(name, model_id, exponent) & 0xFFFF)
        else:
            raw = texts.get(name, "").encode() or numbers.get(name, 0).to_bytes(2 * field.size)
            words += struct.unpack(f">{field.size}H", raw.ljust(2 * field.size, b"\0"))
    return words


def _exponent(name: str, model_id: int, of_watts: int) -> int:
    if name == "Hz_SF":
        return -3 if model_id == 701 else -2
    if name in ("WSet_SF", "VarSet_SF"):
        return 0
    if name == "AMax_SF":
        return of_watts - 2
    return of_watts if name in _OF_WATTS else -2


def resolved(profile: Profile, settings: DeviceSettings) -> Profile:
    """The profile that the gateway comes to, when it meets the emulated device."""
    if not profile.discover:
        return profile
    der = settings if isinstance(settings, DerSettings) else None
    return map_of(chain_for(profile, der)[0], profile, settings).profile


def served_by_partner(
    models: list[Model], words: dict[int, int], der: DerSettings | None
) -> set[int]:
    if not (der and (der.hybrid_with or der.partner)):
        return set()
    own = [each for each in models if each.id in HYBRID_BATTERY]
    batterys = {each.address + n for each in own for n in range(each.length + 2)}
    return batterys if der.hybrid_with else words.keys() - batterys
