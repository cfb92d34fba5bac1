"""What each IEC 104 point or Modbus register shows of a sample, and what each command asks for."""

from typing import Any, cast

from gateway.flexframe.records import ProductSample, Sample

_BANDS_HZ = {"fcr_n": 0.1, "fcr_d_up": 0.4, "fcr_d_down": 0.4, "fcr_ce": 0.2}
_SUMS = ("power_kw", "baseline_kw", "setpoint_kw", "reactive_kvar")
"""A sample counts a silent DER as 0 in these, though it may be holding any power."""
_UNSOLD: ProductSample = {"sold_kw": 0.0, "maintained_kw": 0.0, "activation_kw": 0.0}


def shown(name: str, sample: Sample) -> float | None:
    """None where it is not known."""
    products = sample["products"]
    silent = (der for der in sample["ders"].values() if der["power_kw"] is None)
    if name in _SUMS and any(name != "reactive_kvar" or name in der for der in silent):
        return None
    if name == "test_mode":
        return float(sample["test"] is not None)
    if name in ("afrr_kw", "mfrr_kw"):
        parts = [products.get(f"{name[:4]}_{side}", _UNSOLD) for side in ("up", "down")]
        return float(sum(part["activation_kw"] for part in parts))
    for field in (*_UNSOLD, "kw_per_hz", "endurance_min", "nem_kw", "on", "nem", "aem"):
        if (product := name.removesuffix(f"_{field}")) != name:
            return _of_product(product, field, products.get(product, _UNSOLD))
    return cast(float | None, sample.get(name))


def _of_product(name: str, field: str, product: ProductSample) -> float | None:
    if field == "kw_per_hz":
        return float(product["maintained_kw"] / _BANDS_HZ[name])
    if field == "on":
        return float(product["maintained_kw"] > 0)
    value = cast(float | None, product.get(field, None if field == "endurance_min" else 0.0))
    return None if value is None else float(value)


def as_meant(value: float) -> float:
    """A float32 has seven digits, and what lies beyond them would tip an order over a limit."""
    return float(f"{value:.7g}") + 0.0  # The sum drops the sign of a zero.


def command_fields(name: str, value: float) -> dict[str, Any]:
    """The fields of the command that a setpoint at this point stands for."""
    what = name.removeprefix("set_").removesuffix("_kw")
    if what == "baseline":
        return {"type": "setpoint", "power_kw": value}
    if what == "reactive_kvar":
        return {"type": "setpoint", "reactive_kvar": value}
    if what in ("import_limit", "export_limit"):
        return {"type": "limit", what.replace("limit", "kw"): value}
    if what in ("afrr", "mfrr"):
        return {"type": "activation", "product": what, "power_kw": value}
    return {"type": "reserve", "product": what, "capacity_kw": value}
