"""The reserve products. Short of headroom, the last in this table is cut first."""

from gateway.control.products.fcr_d import FcrDDown, FcrDUp
from gateway.control.products.fcr_n import FcrN
from gateway.control.products.product import Product

PRODUCTS: dict[str, type[Product]] = {
    "fcr_n": FcrN,
    "fcr_d_up": FcrDUp,
    "fcr_d_down": FcrDDown,
}
