"""Consolidation under DistributedDataParallel and FSDP2, on `torch.distributed`."""
