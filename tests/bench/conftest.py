import pytest

from bench.formats import WRITERS


@pytest.fixture(scope="session")
def root(tmp_path_factory):
    """A data folder with a tiny copy of every set."""
    folder = tmp_path_factory.mktemp("data")
    for write in WRITERS.values():
        write(folder)
    return folder
