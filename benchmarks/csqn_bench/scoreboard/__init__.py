"""The scenarios of `csqn-bench pretrained`: what a model learns, and what it can still do."""
