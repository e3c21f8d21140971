"""Any input to the package's own parsers gives a result or a DchoiceError."""

import pytest

from tests import fuzz


@pytest.mark.parametrize("reader", fuzz.READERS, ids=lambda reader: reader.__name__)
def test_nothing_else_escapes(reader, tmp_path):
    count = 100 if reader is fuzz.store else 300
    read, faults = fuzz.tried(reader, range(count), tmp_path)
    assert not faults
    assert 0.1 * count < read < count
