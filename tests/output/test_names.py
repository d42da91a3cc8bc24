from hypothesis import given
from hypothesis import strategies as st

from terrakin.text.names import distinct, slug


def test_a_suffix_never_takes_another_name():
    assert distinct(["a", "A", "a_2", "b"]) == ["a", "A_3", "a_2", "b"]


@given(st.lists(st.text("aA_2", max_size=3)))
def test_distinct_names_differ_in_more_than_case(names):
    kept = distinct(names)
    assert len({name.casefold() for name in kept}) == len(names)
    assert all(new.startswith(old) for old, new in zip(names, kept, strict=True))


def test_slug_is_one_short_part_of_a_path():
    assert slug("../a\\b: \u4e91?") == "a_b_\u4e91"
    assert slug("a" + "\u4e91" * 200) == "a" + "\u4e91" * 39
