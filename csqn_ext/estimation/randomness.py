"""A snapshot of the random generators that a data loader or a model may draw from."""

from __future__ import annotations

import random
from collections.abc import Sequence

import numpy as np
import torch


class RandomState:
    def __init__(self, generators: Sequence[torch.Generator] = ()) -> None:
        cuda = torch.cuda.default_generators if torch.cuda.is_initialized() else ()
        self._torch = [(g, g.get_state()) for g in (torch.default_generator, *cuda, *generators)]
        self._python = random.getstate()
        self._numpy = np.random.get_state()

    def restore(self) -> None:
        for generator, state in self._torch:
            generator.set_state(state)
        random.setstate(self._python)
        np.random.set_state(self._numpy)
