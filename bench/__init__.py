"""Benchmarks and experiments against the release server. `bench/run` starts them."""
