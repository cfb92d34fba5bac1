"""The reserve products. Short of headroom, the last in this table is cut first."""

from gateway.control.products.fcr_ce import FcrCe
from gateway.control.products.fcr_d import FcrDDown, FcrDUp
from gateway.control.products.fcr_n import FcrN
from gateway.control.products.ffr import Ffr
from gateway.control.products.frr import AfrrDown, AfrrUp, MfrrDown, MfrrUp
from gateway.control.products.product import Product

PRODUCTS: dict[str, type[Product]] = {
    "mfrr_up": MfrrUp,
    "mfrr_down": MfrrDown,
    "afrr_up": AfrrUp,
    "afrr_down": AfrrDown,
    "fcr_ce": FcrCe,
    "fcr_n": FcrN,
    "ffr": Ffr,
    "fcr_d_up": FcrDUp,
    "fcr_d_down": FcrDDown,
}
