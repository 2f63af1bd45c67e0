import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    """The folder of other people's data sets, which are not part of this repository."""
    folder = os.environ.get("RELSUB_DATA")
    if not folder:
        pytest.skip("set RELSUB_DATA to the folder of real data sets (see docs/architecture.md)")
    return Path(folder)
