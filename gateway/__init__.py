"""dergate: an edge gateway for frequency reserves."""
