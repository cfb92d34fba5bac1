"""Prints a package's copyright file, and refuses a library that is not pinned.

Usage: licences.py CONSTRAINTS SITE_PACKAGES
"""

import re
import sys
from importlib.metadata import Distribution, distributions
from pathlib import Path


def _canonical(pin: str) -> str:
    return re.sub(r"[-_.]+", "-", pin).lower()


def _notice(library: Distribution) -> str:
    texts = [
        file.read_text("utf-8")
        for file in library.files or ()
        if re.match(r"licen[cs]e|copying|notice", file.name, re.I) or "licenses" in file.parts
    ]
    stated = [
        value
        for key in ("License-Expression", "License", "Classifier")
        for value in library.metadata.get_all(key, [])
        if key != "Classifier" or value.startswith("License")
    ]
    if not texts and not stated:
        sys.exit(f"{library.name} states no licence")
    return "\n\n".join([f"{'=' * 72}\n{library.name} {library.version}", *stated[:1], *texts])


def main(constraints: str, site_packages: str) -> None:
    pins = {_canonical(line) for line in Path(constraints).read_text().split()}
    print("This package holds the following libraries, unchanged, each under its own licence.")
    for library in sorted(distributions(path=[site_packages]), key=lambda each: each.name.lower()):
        if library.name == "dergate":
            continue
        if _canonical(f"{library.name}=={library.version}") not in pins:
            sys.exit(f"{library.name} is not pinned in {constraints}")
        print(_notice(library))


if __name__ == "__main__":
    main(*sys.argv[1:])
