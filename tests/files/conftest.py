import pytest

import countzoo as cz


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return cz.read_table(tmp_path / "data.csv", **options)

    return read
