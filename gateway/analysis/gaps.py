"""When a wait for the next row counts as missing data, and how an export shows an outage."""

GAP_INTERVALS = 2.5
"""A longer wait for the next row than this many usual ones is missing data."""
GAP_S = GAP_INTERVALS * 1.0
"""The gateway records at least once a second."""
MAX_BLANK_ROWS = 5
MISSING_BEFORE, MISSING_AFTER, SOLD_BEFORE = "missing_before_s", "missing_after_s", "sold_before_kw"
"""An outage at the period's edge is in further columns, so that every row stays a sample."""
