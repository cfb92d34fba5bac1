"""The names of weekdays and months in the languages of Europe's portals and spreadsheets."""

import unicodedata

_WEEKDAYS = """
monday tuesday wednesday thursday friday saturday sunday
montag dienstag mittwoch donnerstag freitag samstag sonnabend sonntag
lundi mardi mercredi jeudi vendredi samedi dimanche
lunes martes miercoles jueves viernes sabado domingo
lunedi martedi mercoledi giovedi venerdi sabato domenica
segunda-feira terca-feira quarta-feira quinta-feira sexta-feira
maandag dinsdag woensdag donderdag vrijdag zaterdag zondag
mandag tisdag tirsdag onsdag torsdag fredag lordag lørdag sondag søndag
maanantaina tiistaina keskiviikkona torstaina perjantaina lauantaina sunnuntaina
esmaspaev teisipaev kolmapaev neljapaev reede laupaev puhapaev
poniedziałek wtorek sroda czwartek piatek sobota niedziela pn pt sb nd ndz
pondeli utery streda ctvrtek patek nedele
"""
_MONTHS = """
january february march april may june july august september october november december
januar februar marz april mai juni juli august september oktober november dezember
janner februari mrz april maj juni juli augusti september oktober november desember
januari februari maart april mei juni juli augustus september oktober november december
januar februar mrt april maj juni juli august september oktober november december
januar februar marts april maj juni juli august september oktober november december
janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre
enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre
gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre
janeiro fevereiro marco abril maio junho julho agosto setembro outubro novembro dezembro
"""
_WEEKDAY_STARTS = {name[:n] for name in _WEEKDAYS.split() for n in range(2, len(name) + 1)}


def _plain(word: str) -> str:
    letters = unicodedata.normalize("NFD", word.lower())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def is_weekday(word: str) -> bool:
    return _plain(word.strip(".,()")) in _WEEKDAY_STARTS


def month_number(word: str) -> int | None:
    """None also for a short form that fits two months, as the French `jui` does."""
    start = _plain(word)
    found = {n % 12 + 1 for n, name in enumerate(_MONTHS.split()) if name.startswith(start)}
    return found.pop() if len(found) == 1 else None
