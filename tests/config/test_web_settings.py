import pytest

from gateway.config.errors import ConfigError
from gateway.config.review import review
from gateway.config.site import load_site
from tests.sites import write_site

TOKEN = "0123456789abcdef-token"


def site_with(folder, table):
    return load_site(write_site(folder, extra=f"[web]\n{table}\n"))


def test_the_page_is_off_unless_configured_and_then_on_loopback(tmp_path):
    assert load_site(write_site(tmp_path)).settings.web is None
    assert site_with(tmp_path, "").settings.web.host == "127.0.0.1"


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        *[(f'listen = "{a}:80"', "add token_file") for a in ("0.0.0.0", "[::]", "192.0.2.1")],
        *[
            (f'listen = "{text}"', "an IP address and a port")
            for text in ("8080", ":8080", "127.0.0.1", "127.0.0.1:70000", "http://127.0.0.1:80/")
        ],
        (f'token = "{TOKEN}"', "token_file"),
    ],
)
def test_an_open_or_malformed_table_is_refused(tmp_path, table, cause):
    with pytest.raises(ConfigError, match=cause) as refused:
        site_with(tmp_path, table)
    assert TOKEN not in str(refused.value)


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_a_token_is_read_however_it_was_saved(tmp_path, encoding):
    (tmp_path / "token").write_bytes(f"{TOKEN} \r\n\r\n".encode(encoding))
    assert site_with(tmp_path, 'token_file = "token"').settings.web.read_token() == TOKEN.encode()


@pytest.mark.parametrize(("name", "cause"), [("short", "16 to 256"), (TOKEN, "cannot be read")])
def test_check_names_an_unusable_token_without_showing_it(tmp_path, name, cause):
    (tmp_path / "short").write_text("hunter2")
    (failure,) = review(site_with(tmp_path, f'token_file = "{name}"')).failures
    assert (failure.key, cause in failure.cause) == ("web.token_file", True)
    assert TOKEN not in failure.cause
    assert "hunter2" not in failure.cause
