import pytest

import minippl as mp


@pytest.fixture
def refused():
    """Trace a function, and check that the error has each of some phrases and the user's line."""

    def check(function, *phrases):
        with pytest.raises(mp.ModelError) as caught:
            mp.model(function)()
        for phrase in (*phrases, f"{function.__code__.co_filename}, line "):
            assert phrase in str(caught.value)

    return check
