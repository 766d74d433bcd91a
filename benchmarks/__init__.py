"""Speed against peers, and skill on real data. ``docs/benchmarks.md`` holds their results."""
