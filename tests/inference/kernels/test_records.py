"""State that Python and kernels share by name."""

import numpy as np
import pytest
from numba import TypingError, njit

from minippl.inference.kernels.pointers import record_at, scalars, take
from minippl.inference.kernels.records import Arena, Array, Record, Scratch


class Counter(Record):
    count: int
    full: bool


class Jar(Record):
    total: float
    counter: Counter
    values: Array
    added: Scratch[int]
    limit: int = 3
    arena: Arena


jar_at = record_at(Jar)


@njit
def fill(words):
    jar = jar_at(words)
    while jar.counter.count < jar.limit:
        jar.total += scalars(jar.values)[jar.counter.count]
        jar.counter.count += 1
        jar.added += 1
    jar.counter.full = True
    return jar.added


def new_jar():
    state = {}
    jar = Jar.create(state)
    jar.values = [1, 2, 4, 8]
    return jar, state


def test_a_kernels_changes_are_saved_by_name_and_type():
    jar, state = new_jar()
    words = jar.pack()
    assert fill(words) == 3
    jar.unpack(words)
    kinds = {name: value.dtype.kind for name, value in state.items()}
    assert kinds == {"total": "f", "counter.count": "i", "counter.full": "b", "values": "f"}
    assert (jar.total, jar.counter.count, jar.counter.full) == (7.0, 3, True)


def test_the_order_of_a_stored_state_does_not_matter_and_a_missing_entry_raises():
    jar, state = new_jar()
    jar.total, jar.counter.count = 0.5, 2
    assert Jar(dict(reversed(state.items()))).pack().tobytes() == jar.pack().tobytes()
    del state["counter.count"]
    with pytest.raises(KeyError, match=r"counter\.count"):
        jar.pack()


def test_a_constant_can_be_changed():
    jar, _ = new_jar()
    jar.limit = 4
    assert fill(jar.pack()) == 4


def test_python_refuses_a_misspelt_name_and_a_wrong_type():
    jar, _ = new_jar()
    with pytest.raises(AttributeError, match="totl"):
        jar.totl = 1.0
    with pytest.raises(AttributeError, match="added is not a saved value"):
        jar.added = 1
    with pytest.raises(TypeError, match=r"counter\.count takes one int"):
        jar.counter.count = 1.5


def test_a_kernel_refuses_a_misspelt_name():
    @njit
    def misspelt(words):
        return jar_at(words).totl

    with pytest.raises(TypingError, match="totl"):
        misspelt(np.zeros(Jar.size))


def test_taking_scratch_memory_counts_it():
    @njit
    def used(words):
        arena = jar_at(words).arena
        first, second = take(arena, 3), take(arena, 5)
        return arena.used, first + 3 != second

    assert used(new_jar()[0].pack()) == (8, False)
