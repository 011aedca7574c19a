"""What the workers share. Importing it joins the process group."""

import datetime
import json
import sys
import warnings
from pathlib import Path

import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh

from csqn_ext import SlowPathWarning, parameters
from support import flat

dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=180))
RANK, WORLD = dist.get_rank(), dist.get_world_size()
MESH = init_device_mesh("cpu", (WORLD,))
FOLDER = Path(sys.argv[1])


def whole(tensors):
    return flat(map(parameters.whole, tensors))


def assert_same_everywhere(tensor):
    first = tensor.clone()
    dist.broadcast(first, 0)
    assert torch.equal(first, tensor)


def main(checks):
    """Runs the checks that the command line names as "argument:name", and records each."""
    warnings.simplefilter("error", SlowPathWarning)
    passed = []
    for name in sys.argv[2:]:
        argument, check = name.split(":")
        torch.manual_seed(0)
        checks[f"check_{check}"](argument)
        passed.append(name)
        record = FOLDER / f"passed-{Path(sys.argv[0]).stem}-{WORLD}-{RANK}.json"
        record.write_text(json.dumps(passed))
    dist.destroy_process_group()
