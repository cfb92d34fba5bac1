import pytest

from aggregator.store.database import Database
from benchmarks import postgresql
from tests.peers import require


@pytest.fixture(scope="session")
def server():
    if not postgresql.programs():
        require("initdb")
    with postgresql.Server("fsync=off", "shared_buffers=16MB") as running:
        yield running


@pytest.fixture(params=["sqlite", "postgresql"])
def url(request):
    is_sqlite = request.param == "sqlite"
    return None if is_sqlite else request.getfixturevalue("server").new_database()


@pytest.fixture
def database(tmp_path, url):
    with Database(tmp_path / "pool", url) as opened:
        yield opened
