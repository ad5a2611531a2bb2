from smpc.cache import BoundedCache


def built_by(cache, keys, size=1):
    built = []
    for key in keys:
        assert cache.get(key, lambda key=key: built.append(key) or -key, size) == -key
    return built


def test_a_full_cache_keeps_its_earliest_and_its_latest_entries():
    cache = BoundedCache(6)
    assert built_by(cache, range(20)) == list(range(20))
    assert len(cache) == 6
    assert built_by(cache, [0, 1, 2, 17, 18, 19, 10]) == [10]


def test_entries_count_by_their_size_and_one_that_is_too_large_is_still_kept():
    cache = BoundedCache(10)
    built_by(cache, range(5), size=4)
    assert len(cache) == 2
    assert built_by(cache, [9, 9, 0], size=100) == [9]
