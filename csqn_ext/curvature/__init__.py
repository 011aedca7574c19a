"""What is remembered of the old tasks: one file per term, and their sum in total.py."""
