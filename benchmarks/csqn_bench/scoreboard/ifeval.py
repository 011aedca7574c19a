"""IFEval's prompts, and its own rules for judging an answer, as lm-eval maintains them."""

from __future__ import annotations

import random
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import BenchError
from . import texts

FILE = "ifeval.jsonl"


class Prompt(NamedTuple):
    """A request with one or more instructions that a program can check."""

    text: str
    rules: list[str]
    arguments: list[dict[str, Any]]
    """For each rule, what it asks for, such as the number of words."""


def read(data: Path) -> list[Prompt]:
    """Returns the prompts in the data folder, once each has shown that it can be judged."""
    rows = texts.records(data, FILE, "prompt", "instruction_id_list", "kwargs")
    prompts = [Prompt(*row) for row in rows]
    for prompt in prompts:
        _check(prompt)
    return prompts


def followed(prompts: Sequence[Prompt], answers: Sequence[str]) -> list[list[bool]]:
    """Says for each prompt which of its instructions the answer follows, by the strict rules."""
    import langdetect
    from lm_eval.tasks.ifeval import utils

    # Some rules guess an answer's language, and some replace an odd argument by a random one.
    langdetect.DetectorFactory.seed = 0
    random.seed(0)
    verdicts = []
    for prompt, answer in zip(prompts, answers, strict=True):
        record = {
            "key": 0,
            "prompt": prompt.text,
            "instruction_id_list": prompt.rules,
            "kwargs": prompt.arguments,
        }
        verdicts.append(utils.process_results(record, [answer])["inst_level_strict_acc"])
    return verdicts


def _check(prompt: Prompt) -> None:
    """Judges a made-up answer, so that a fault shows before any training."""
    try:
        (verdicts,) = followed([prompt], ["It is so. Yes."])
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise BenchError(
            f"{FILE}: IFEval cannot read the rules of the prompt {prompt.text!r:.60}: {error!r}"
        ) from error
    except LookupError as error:
        raise BenchError(
            "IFEval's rules need NLTK's data punkt_tab, which could not be downloaded; "
            "fetch it with: python -m nltk.downloader punkt_tab"
        ) from error
    if not verdicts:
        raise BenchError(f"{FILE}: the prompt {prompt.text!r:.60} has no rules")
