"""Two tasks of random points, under DDP or FSDP2.

torchrun --standalone --nproc-per-node 2 examples/distributed.py {ddp,fsdp} CHECKPOINT_FOLDER

It saves after each task. Started again, at any world size, it goes on from the checkpoint.
"""

import argparse
import os
from pathlib import Path

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
import torch.nn.functional as F
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from csqn_ext import CSQNOptimizer


def task(index: int) -> DataLoader:
    generator = torch.Generator().manual_seed(index)
    x = torch.randn(768, 32, generator=generator)
    points = TensorDataset(x, (x @ torch.randn(32, 4, generator=generator)).argmax(1))
    return DataLoader(points, 96 // dist.get_world_size(), sampler=DistributedSampler(points))


def main(kind: str, folder: Path, device: torch.device) -> None:
    torch.manual_seed(0)
    layers = nn.Sequential(nn.Linear(32, 256), nn.GELU(), nn.Linear(256, 4)).to(device)
    model: nn.Module = layers
    if kind == "ddp":
        model = nn.parallel.DistributedDataParallel(layers)
    else:
        mesh = init_device_mesh(device.type, (dist.get_world_size(),))
        for module in (layers[0], layers):
            fully_shard(module, mesh=mesh)
    optimizer = CSQNOptimizer(torch.optim.Adam(model.parameters(), lr=0.01), strength=100, rank=5)

    def state() -> dict:
        return dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))

    if saved := sorted(folder.glob("task-*/.metadata")):
        dcp.load(loaded := state(), checkpoint_id=saved[-1].parent)
        set_state_dict(
            model, optimizer, model_state_dict=loaded["model"], optim_state_dict=loaded["optimizer"]
        )
    for index in range(len(saved), len(saved) + 2):
        for x, y in (loader := task(index)):
            optimizer.zero_grad()
            F.cross_entropy(model(x.to(device)), y.to(device)).backward()
            optimizer.step()
        report = optimizer.consolidate(model, loader)  # every rank, each with its part of the data
        dcp.save(state(), checkpoint_id=folder / f"task-{index:03}")
        if dist.get_rank() == 0:
            print(f"task {index}: penalty {report.penalty:.3g}, {report.bytes} bytes on this rank")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("kind", choices=("ddp", "fsdp"))
    parser.add_argument("folder", type=Path)
    arguments, gpu = parser.parse_args(), torch.cuda.is_available()
    if gpu:
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    dist.init_process_group("nccl" if gpu else "gloo")
    main(arguments.kind, arguments.folder, torch.device("cuda" if gpu else "cpu"))
    dist.destroy_process_group()
