import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_polar.cli._parse import parse_modes, parse_rank, parse_size


@given(
    st.lists(st.integers(1, 10**6), min_size=1, max_size=6),
    st.sampled_from([",", ", ", " , ", "x", "X", " x ", "×", " ", "\u00a0", ";", "，"]),
    st.sampled_from(["{}", "({})", "[ {} ]", " {}\r\n", "'({})'", "({},)"]),
)
def test_every_spelling_of_a_rank(ranks, separator, frame):
    expected = ranks[0] if len(ranks) == 1 else tuple(ranks)
    assert parse_rank(frame.format(separator.join(map(str, ranks)))) == expected


@pytest.mark.parametrize("text", ["0.1", ".1", "1e-1", "10%", "10 %"])
def test_shares(text):
    assert parse_rank(text) == 0.1


@pytest.mark.parametrize(
    "text", ["", "()", "0", "-3", "3,,2", "3x", "0,1", "2.5", "1.0", "100%", "(3,2", "nan", "1_0"]
)
def test_what_is_not_a_rank(text):
    with pytest.raises(ValueError, match="30x30x10"):
        parse_rank(text)


@settings(max_examples=300)
@given(st.text("0123456789,x×.()[]%e- \n²٣", max_size=12) | st.text("9", min_size=15))
def test_any_text_is_a_usable_rank_or_gets_our_message(text):
    try:
        rank = parse_rank(text)
    except ValueError as error:
        rank = str(error)
    if isinstance(rank, str):
        assert rank.startswith("--rank")
        assert rank.isprintable()
    elif isinstance(rank, float):
        assert 0 < rank < 1
    else:
        assert all(0 < n < 2**63 for n in (rank if isinstance(rank, tuple) else [rank]))


def test_modes_and_sizes():
    assert parse_modes("0, -1") == (0, -1)
    assert [parse_size(x) for x in ("512", "2kB", "1.5 G", "2MiB")] == [512, 2000, 1.5e9, 2**21]
    for parse, text in ((parse_modes, "a,,b"), (parse_size, "0"), (parse_size, "lots")):
        with pytest.raises(ValueError, match=text):
            parse(text)
