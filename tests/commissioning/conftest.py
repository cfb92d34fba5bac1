import pytest

from tests.commissioning.cabinet import Cabinet


@pytest.fixture
def cabinet(tmp_path):
    opened = []

    def open_one(**keys):
        opened.append(Cabinet(tmp_path, **keys))
        return opened[-1]

    yield open_one
    for each in opened:
        each.close()
