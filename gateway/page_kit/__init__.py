"""The styles, scripts and headers that the gateway's page and the pool's share."""

from importlib.resources import files

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


def static_files(package: str) -> dict[str, tuple[bytes, str]]:
    """The kit's files and those in that package's `static`: each one's content and its type."""
    return {
        file.name: (file.read_bytes(), f"{kind}; charset=utf-8")
        for each in (__name__, package)
        for file in (files(each) / "static").iterdir()
        if (kind := _TYPES.get(file.name.rpartition(".")[2]))
    }


def headers(styles: str = "'self'") -> tuple[tuple[str, str], ...]:
    """A page may load nothing from elsewhere, and no other page may frame it."""
    return (
        ("Cache-Control", "no-store"),
        ("X-Content-Type-Options", "nosniff"),
        ("Referrer-Policy", "no-referrer"),
        ("Cross-Origin-Resource-Policy", "same-origin"),
        (
            "Content-Security-Policy",
            f"default-src 'none'; script-src 'self'; style-src {styles}; img-src 'self'; "
            "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
        ),
    )
