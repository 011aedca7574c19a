"""Which tensors are protected, as the model and the optimizer change."""
