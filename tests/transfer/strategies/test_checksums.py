import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wetlands_transfer.strategies.formats import checksums

WORDS = np.random.default_rng(0).integers(0, 1 << 63, (2 << 17) + 700, np.uint64)
places = st.integers(0, len(WORDS) - 1)


@pytest.mark.parametrize("checksum", [checksums.checksum, checksums.checksum_on_threads])
@given(
    st.dictionaries(places, st.sampled_from([1, 1 << 63, 255 << 8]), min_size=1, max_size=3), places, places
)
def test_a_few_changed_or_exchanged_words_are_noticed(monkeypatch, checksum, flips, one, other):
    monkeypatch.setattr(checksums, "_SHARE_BYTES", 1 << 20)
    flipped, exchanged = WORDS.copy(), WORDS.copy()
    for place, bits in flips.items():
        flipped[place] ^= np.uint64(bits)
    exchanged[[one, other]] = WORDS[[other, one]]
    original, changed, swapped = (checksum(words.tobytes()) for words in (WORDS, flipped, exchanged))
    assert changed != original
    assert (swapped != original) == (one != other)
