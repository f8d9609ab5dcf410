import pytest

import ppql
from tests.choice import ground


@pytest.fixture(scope="session")
def humped():
    return ppql.fit("s(z) + w", ground.scheme(ground.hump))
