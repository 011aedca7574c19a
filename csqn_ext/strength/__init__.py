"""λ where the library sets it, and the limit that SGD puts on any λ."""
