"""Builds elements so that text cannot become markup."""

from html import escape


class Html(str):
    """Markup that is already safe. Adding or formatting gives a plain `str`, which is text."""

    __slots__ = ()


class Number(str):
    """Text that a table aligns to the right."""

    __slots__ = ()


def join(*parts: str) -> Html:
    return Html("".join(part if isinstance(part, Html) else escape(part) for part in parts))


def tag(name: str, /, *children: str, **attributes: str | float | None) -> Html:
    """`class_` is `class`, and `text_anchor` is `text-anchor`. None leaves an attribute out."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{_value(value)}"'
        for key, value in attributes.items()
        if value is not None
    )
    return Html(f"<{name}{written}>{join(*children)}</{name}>")


def _value(value: str | float) -> str:
    return escape(value) if isinstance(value, str) else f"{round(value, 1):g}"
