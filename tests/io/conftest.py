import pytest


@pytest.fixture(scope="session")
def write(tmp_path_factory):
    """Write a small text file, with " / " between its lines, and return its path. Each call overwrites the last."""
    path = tmp_path_factory.mktemp("io") / "table.csv"

    def to_file(text, encoding="utf-8"):
        path.write_bytes(text.replace(" / ", "\n").encode(encoding))
        return path

    return to_file
