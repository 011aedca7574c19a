"""The scenarios of `csqn-bench pretrained`: what a model learns, and what it can still do.

`board.py` runs a scenario, such as `chat.py` or `svhn.py`, under each of the `methods.py`.
`storing.py` keeps the results, and `report.py` and `pictures.py` show them.
"""
