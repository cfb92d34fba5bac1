"""The schemas under docs/, as an outside program would use them."""

import json
from functools import cache

from jsonschema import Draft202012Validator

from tests.sites import ROOT


@cache
def _validator(kind):
    return Draft202012Validator(json.loads((ROOT / f"docs/schemas/{kind}.json").read_text()))


def check_against_schema(kind, payload):
    _validator(kind).validate(payload)
