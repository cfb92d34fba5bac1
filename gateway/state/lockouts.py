"""Lock-outs: empty files in the state folder, `<name>` and `<name>@<place>` for each.

A DER's name or its place is enough, so neither renaming it nor moving it hands it back. An edit
that leaves neither locks each DER that it adds, since any of them may be the same device. The files
need no daemon, and are apart from every database, so that no damage to one can end a lock-out.
"""

import contextlib
import os
from collections.abc import Collection, Iterable, Mapping
from functools import partial
from hashlib import sha256
from pathlib import Path

from gateway.config.site import Site
from gateway.config.site_file import SiteFile
from gateway.state import atomic, held_devices, last_run, reserve

_SITE = "_site"


def places(settings: SiteFile) -> dict[str, str]:
    """One address can hold the channels of a relay board, or a hybrid's battery and its PV."""
    found = {
        name: f"{der.address.endpoint} {der.address.unit} {der.channel} {der.kind == 'battery'}"
        for name, der in settings.ders.items()
    }
    return {name: sha256(each.encode()).hexdigest()[:32] for name, each in found.items()}


def followed(names: Collection[str], old: SiteFile, new: SiteFile) -> frozenset[str]:
    """The new site's DERs that have the name or the place of one of these."""
    return _tagged(_tags_for(names, places(old)), places(new))


def inherited(names: Collection[str], old: SiteFile, new: SiteFile) -> frozenset[str]:
    """The new site's DERs that are locked out, if these of the old site were."""
    found = followed(names, old, new)
    if (old.ders.keys() & names) - followed(new.ders, new, old):
        found |= new.ders.keys() - followed(old.ders, old, new)
    return found


def unmatched(state_dir: Path, settings: SiteFile) -> list[str]:
    """The locked names that lead to no DER of this site."""
    tags = _read(state_dir) - {_SITE}
    matched = _aliases(_tagged(tags, own := places(settings)), tags | _tags_for(own, own))
    return sorted({name for name, _ in map(_parts, tags)} - matched)


def locked(state_dir: Path, ders: Collection[str]) -> frozenset[str]:
    """By name alone, which will do for the site that runs."""
    return _tagged(_read(state_dir), dict.fromkeys(ders, ""))


def recall(site: Site) -> frozenset[str]:
    """Whatever has been edited since the last run."""
    return _tagged(_carried_over(site), places(site.settings))


def keep(site: Site) -> bool:
    """Writes down what `recall` finds, as this site names it. Returns whether that worked."""
    state_dir, own, tags = site.settings.site.state_dir, places(site.settings), _carried_over(site)
    try:
        if _SITE not in tags:
            tags |= _tags_for(_tagged(tags, own), own)
        if missing := tags - _read(state_dir):
            _write(state_dir, missing)
    except OSError:
        return False
    if former := _former_folder(site):
        with contextlib.suppress(OSError):  # Or they would be back with that folder.
            unlock(former, None, ())
    return True


def prepare(state_dir: Path) -> None:
    """A full disk still takes an empty file, but no new folder."""
    with contextlib.suppress(OSError):
        _folder(state_dir).mkdir(exist_ok=True)


def lock(state_dir: Path, der: str | None, known: Iterable[SiteFile] = ()) -> None:
    name = der or _SITE
    _write(state_dir, [name, *(tag for each in known for tag in _tags_for([name], places(each)))])


def unlock(
    state_dir: Path, der: str | None, ders: Collection[str], known: Iterable[SiteFile] = ()
) -> None:
    """Freeing one DER leaves each of the others locked. Of `known`, the last has the last word."""
    folder = _folder(state_dir)
    if not folder.exists():
        return
    tags = {each.name for each in folder.iterdir()}
    if der:
        own = {name: place for each in known for name, place in places(each).items()}
        place = own.get(der)
        others = {n: own.get(n, "") for n in ders if n != der and own.get(n, "") != place}
        kept = _tags_for(_tagged(tags, others), others)
        _write(state_dir, kept)
        names = {der, _SITE, *(name for name in own if own[name] == place)}
        names |= {name for name, at in map(_parts, tags) if at == place} - others.keys()
        names = _aliases(names, [tag for tag in tags if _parts(tag)[0] not in others])
        tags = {tag for tag in tags - kept if _parts(tag)[0] in names or _parts(tag)[1] == place}
    for tag in tags:
        (folder / tag).unlink(missing_ok=True)
    atomic.sync(folder)


def _folder(state_dir: Path) -> Path:
    return state_dir / "lockout"


def _parts(tag: str) -> tuple[str, str]:
    name, _, place = tag.partition("@")
    return name, place


def _tags_for(names: Collection[str], own: Mapping[str, str]) -> set[str]:
    return {*names, *(f"{name}@{own[name]}" for name in names if own.get(name))}


def _tagged(tags: Collection[str], own: Mapping[str, str]) -> frozenset[str]:
    at = {place for _, place in map(_parts, tags) if place}
    return frozenset(name for name in own if _SITE in tags or name in tags or own[name] in at)


def _aliases(names: Collection[str], tags: Collection[str]) -> set[str]:
    """These, and the names that their devices had earlier, as the places that they share tell."""
    pairs = [(name, place) for name, place in map(_parts, tags) if place]
    at = {place for name, place in pairs if name in names}
    found = {*names, *(name for name, place in pairs if place in at)}
    return found if found == {*names} else _aliases(found, tags)


def _read(state_dir: Path) -> set[str]:
    """A folder that cannot be read may hold any lock-out, so it counts for all."""
    try:
        return {each.name for each in _folder(state_dir).iterdir()}
    except (FileNotFoundError, NotADirectoryError):
        return set()
    except OSError:
        return {_SITE}


def _write(state_dir: Path, tags: Iterable[str]) -> None:
    folder = _folder(state_dir)
    reserve.with_room(state_dir, partial(folder.mkdir, parents=True, exist_ok=True))
    for tag in tags:
        if not (folder / tag).exists():
            reserve.with_room(state_dir, (folder / tag).touch)
    atomic.sync(folder)
    atomic.sync(state_dir)


def _former_folder(site: Site) -> Path | None:
    """That of the last run, where `state_dir` has been edited since."""
    real = os.path.realpath
    folder = last_run.state_dir(site.path) or site.path.absolute().parent / last_run.DEFAULT_NAME
    is_own = (file := last_run.site_file(folder)) and real(file) == real(site.path)
    return folder if is_own and real(folder) != real(site.settings.site.state_dir) else None


def _carried_over(site: Site) -> set[str]:
    """A file may hold a name alone, and then the last run tells whose that was."""
    found: set[str] = set()
    for folder in filter(None, [site.settings.site.state_dir, _former_folder(site)]):
        found |= (tags := _read(folder))
        if tags and (last := held_devices.recall(site.path, folder)):
            found |= _tags_for(tags & last.settings.ders.keys(), places(last.settings))
            found |= inherited(tags, last.settings, site.settings)
    return found
