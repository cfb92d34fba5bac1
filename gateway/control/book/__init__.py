"""The order book: accepted orders, and what they ask at each moment."""
