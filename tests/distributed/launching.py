"""Starts real processes on gloo over loopback."""

import json
import os
import subprocess
import sys


def torchrun(world, *arguments):
    launcher = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={world}"]
    loopback = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": ""}
    environment["KINETO_LOG_LEVEL"] = "6"
    if sys.platform == "linux":
        environment["GLOO_SOCKET_IFNAME"] = "lo"
    command = [*launcher, *loopback, *map(str, arguments)]
    return subprocess.run(command, env=environment, text=True, capture_output=True, timeout=1200)


def assert_passed(check, worker, world, folder, done):
    for rank in range(world):
        record = folder / f"passed-{worker}-{world}-{rank}.json"
        assert record.exists() and check in json.loads(record.read_text()), done.stderr[:6000]
