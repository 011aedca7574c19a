"""The benchmarks of csqn-ext. Only the `csqn-bench` command and `csqn_bench.methods` are public."""
