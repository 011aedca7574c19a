"""Runs the recipes of docs/config-files.md in the tools' own environments, on the toy model."""

import json
import os
import re
import shlex
import subprocess
from pathlib import Path

import yaml

from support import ROOT
from tools import toy

STEPS = 150
RATE = 2e-3
RANK, ALPHA = 16, 32
TRAINER = {
    "max_steps": STEPS,
    "learning_rate": RATE,
    "per_device_train_batch_size": 16,
    "gradient_accumulation_steps": 1,
    "gradient_checkpointing": False,
    "logging_steps": 50,
    "use_cpu": True,
    "bf16": False,
    "report_to": "none",
}
OFFLINE = {
    "HF_HUB_OFFLINE": "1",
    "HF_HUB_DISABLE_TELEMETRY": "1",
    "DO_NOT_TRACK": "1",
    "AXOLOTL_DO_NOT_TRACK": "1",
    "WANDB_MODE": "disabled",
}


class Run:
    def __init__(self, process, folder):
        self.output = process.stdout
        self.failed = process.returncode != 0
        self.folder = folder


class Recipe:
    """A section of the manual. Subclasses say what makes its config tiny."""

    heading: str
    original: str
    """The tool's own command."""
    trains_on_prompts = False
    """Whether its loss covers a chat's prompts, and not only the answers."""

    def __init__(self, environment):
        self.programs = environment / "bin"
        page = (ROOT / "docs" / "config-files.md").read_text()
        section = page.split(f"\n## {self.heading}\n")[1]
        self.config = yaml.safe_load(re.search(r"```yaml\n(.*?)```", section, re.S)[1])
        self.command = re.search(r"```sh\n(.*?)\n```", section, re.S)[1]

    def train(self, *args, **kwargs):
        run = self.attempt(*args, **kwargs)
        assert not run.failed, run.output[-6000:]
        assert "ProtectionWarning" not in run.output, run.output
        return run

    def attempt(self, place, model, task, *, plain=False, command=None, lora=False, **changes):
        """Runs in `place`. `lora` may be an adapter's folder, and `changes` go into the config."""
        rows = [{"messages": chat} for chat in toy.chats(task, "train")]
        toy.write_rows(place / "data" / "train.jsonl", rows)
        adapter = None if isinstance(lora, bool) else str(lora)
        config = self.config | self.settings(place, str(model))
        if lora:
            config |= self.lora(adapter)
        config |= changes
        if plain:
            config.pop("plugins", None)
            del config["csqn"]
        (place / "train.yaml").write_text(yaml.safe_dump(config))

        # With a cache of its own, a run can find an earlier one only through the config.
        variables = os.environ | OFFLINE
        variables |= {name: str(place / "cache") for name in ("HF_HOME", "MODELSCOPE_CACHE")}
        variables["PATH"] = f"{self.programs}{os.pathsep}{variables['PATH']}"
        process = subprocess.run(
            shlex.split(command or (self.original if plain else self.command)),
            cwd=place,
            env=variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            check=False,
        )
        (place / "output.txt").write_text(process.stdout)
        return Run(process, self.weights(place / "out"))

    def weights(self, output_dir):
        return output_dir


class Axolotl(Recipe):
    heading = "Axolotl"
    original = "axolotl train train.yaml"

    def settings(self, place, model):
        return {
            "base_model": model,
            "max_steps": STEPS,
            "learning_rate": RATE,
            "sequence_len": 64,
            "optimizer": "adamw_torch",
            "bf16": False,
            "logging_steps": 50,
            "dataset_num_proc": 1,
            "dataloader_num_workers": 0,
            "dataloader_prefetch_factor": None,
        }

    def lora(self, adapter):
        sizes = {"lora_r": RANK, "lora_alpha": ALPHA, "lora_dropout": 0.0}
        return {"adapter": "lora", "lora_target_linear": True, "lora_model_dir": adapter, **sizes}


class Swift(Recipe):
    heading = "ms-swift"
    original = "swift sft train.yaml"

    def settings(self, place, model):
        quiet = {"check_model": False, "dataloader_num_workers": 0}
        return {**TRAINER, **quiet, "model": model, "torch_dtype": "float32", "fp16": False}

    def lora(self, adapter):
        settings = {"tuner_type": "lora", "lora_rank": RANK, "lora_alpha": ALPHA}
        return settings | ({"adapters": [adapter]} if adapter else {})

    def weights(self, output_dir):
        return next(output_dir.glob("*/checkpoint-*"), None)


class LlamaFactory(Recipe):
    heading = "LLaMA-Factory"
    original = "llamafactory-cli train train.yaml"

    def settings(self, place, model):
        tags = {"role_tag": "role", "content_tag": "content"}
        tags |= {"user_tag": "user", "assistant_tag": "assistant"}
        entry = {"file_name": "train.jsonl", "formatting": "sharegpt", "tags": tags}
        entry["columns"] = {"messages": "messages"}
        (place / "data" / "dataset_info.json").write_text(json.dumps({"train": entry}))
        return {**TRAINER, "model_name_or_path": model, "disable_gradient_checkpointing": True}

    def lora(self, adapter):
        sizes = {"lora_rank": RANK, "lora_alpha": ALPHA}
        return {"finetuning_type": "lora", "adapter_name_or_path": adapter, **sizes}


class Trl(Recipe):
    heading = "TRL"
    original = "trl sft --config train.yaml"
    trains_on_prompts = True

    def settings(self, place, model):
        return {**TRAINER, "model_name_or_path": model}

    def lora(self, adapter):
        assert adapter is None, "TRL's command cannot load one"
        sizes = {"lora_r": RANK, "lora_alpha": ALPHA}
        return {"use_peft": True, "lora_target_modules": "all-linear", **sizes}


RECIPES = {"axolotl": Axolotl, "swift": Swift, "llamafactory": LlamaFactory, "trl": Trl}


def recipe_of(name):
    """Returns None if the tool has no environment."""
    environment = Path(os.environ["CSQN_TOOLS"]).absolute() / name
    return RECIPES[name](environment) if environment.is_dir() else None
