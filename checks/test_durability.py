"""A short run of `bench/run durability`."""

from bench import durability


def test_two_replicas_agree_with_a_plain_model_under_random_writes_and_kills(tmp_path):
    counts = durability.run(tmp_path, kills=150, seed=1)
    assert min(counts[event] for event in ["folds", "snapshots", "abandoned", "sent again", "acknowledged at once"]) > 0
