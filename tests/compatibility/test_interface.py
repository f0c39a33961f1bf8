"""What has been public stays so, with the same arguments and defaults."""

from compatibility.interface import current, pinned


def test_nothing_public_is_removed_or_changed():
    assert sorted(pinned() - current()) == []


def test_each_addition_is_pinned():
    assert sorted(current() - pinned()) == [], "run tests/compatibility/interface.py"
