"""`csqn-bench pretrained`: what a pretrained model learns, against what it forgets."""
