from smpc.resources import BoundedCache


def built_by(cache, keys):
    built = []
    for key in keys:
        assert cache.get(key, lambda key=key: built.append(key) or -key) == -key
    return built


def test_a_full_cache_keeps_its_earliest_and_its_latest_entries():
    cache = BoundedCache(6)
    assert built_by(cache, range(20)) == list(range(20))
    assert len(cache) == 6
    assert built_by(cache, [0, 1, 2, 17, 18, 19, 10]) == [10]


def test_entries_count_by_their_size_and_one_that_is_too_large_is_still_kept():
    cache = BoundedCache(10, size_of=lambda value: 100 if value == -9 else 4)
    built_by(cache, range(5))
    assert len(cache) == 2
    assert built_by(cache, [9, 9, 0]) == [9]
