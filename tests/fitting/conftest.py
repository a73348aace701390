import pytest

from kmhe.fitting import folds


@pytest.fixture
def two_folds():
    """For tests that train a network for each fold."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("kmhe.fitting.route.blocked_folds", lambda data: folds.blocked_folds(data)[:2])
        yield
