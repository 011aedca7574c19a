"""After any sequence of changes to a model and its optimizer, each weight that trains is penalized
by the curvature that it was given, and the running statistics stay held."""

import copy
import io
import warnings

import pytest
import torch
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from torch import nn
from torch.optim import SGD, Adam

from csqn_ext import CSQNOptimizer
from csqn_ext.tracking.names import Names, unwrapped
from support import batches, dense_curvature, train

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_heap_search")]

LINEAR = ["0", "3", "5"]


class Wrapper(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.net = inner

    def forward(self, x):
        return self.net(x)


class Machine(RuleBasedStateMachine):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.adapters, self.wrapped = folder, [], False

    @initialize(source=st.sampled_from(["consolidate", "file"]))
    def start(self, source):
        torch.manual_seed(0)
        layers = nn.Linear(5, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 4), nn.LayerNorm(4)
        self.model, self.data = nn.Sequential(*layers, nn.Linear(4, 3)), batches((8,))
        self.model(self.data[0][0])
        self.mean = self.model[1].running_mean.clone()
        self.optimizer = CSQNOptimizer.auto(Adam(self.model.parameters()), strength=1.0)
        self.optimizer.consolidate(self.model, self.data)
        self.matrix, self.exact = dense_curvature(self.optimizer), True
        self.shapes = {name: p.shape for name, p in self.model.named_parameters()}
        if source == "file":
            self.optimizer.save_curvature(self.folder / "curvature", self.model)
            self.model[:5].requires_grad_(False)
            self.optimizer = CSQNOptimizer.auto(Adam(self.model.parameters()), strength=1.0)
            self.optimizer.load_curvature(self.folder / "curvature", self.model)

    @property
    def called(self):
        return Wrapper(self.model) if self.wrapped else self.model

    @rule(inner=st.sampled_from([Adam, SGD]), everything=st.booleans())
    def replace_inner_optimizer(self, inner, everything):
        self.new_inner_optimizer(inner, everything)

    def new_inner_optimizer(self, inner=Adam, everything=True):
        params = [p for p in self.model.parameters() if everything or p.requires_grad]
        self.optimizer.optimizer = inner(params, 1e-3)

    @rule(key=st.sampled_from(["0.weight", "0.bias", "1.weight", "3.weight", "4.bias", "5.bias"]))
    def freeze_or_unfreeze(self, key):
        names, name = Names(self.model), key
        held = any(names.tensors[name] is p for p in self.optimizer.param_groups[0]["params"])
        if name not in names.adapters().values():
            names.tensors[name].requires_grad_(not names.tensors[name].requires_grad)
            if not held:
                self.new_inner_optimizer()

    @precondition(lambda self: len(self.adapters) < 2)
    @rule(layers=st.sets(st.sampled_from(LINEAR[:2]), min_size=1), saved=st.booleans())
    def add_adapter(self, layers, saved):
        import peft

        options = {"r": 2, "lora_alpha": 3, "modules_to_save": ["5", "1"] if saved else None}
        config, name = peft.LoraConfig(target_modules=layers, **options), f"a{len(self.adapters)}"
        if self.adapters:
            self.model.add_adapter(name, config)
            self.model.requires_grad_(False).set_adapter(name)
        else:
            self.model = peft.get_peft_model(self.model, config, name)
        self.adapters.append(name)
        self.new_inner_optimizer()

    @precondition(lambda self: len(self.adapters) == 2)
    @rule(which=st.integers(0, 1))
    def switch_adapter(self, which):
        self.model.requires_grad_(False).set_adapter(self.adapters[which])
        if len(self.optimizer.param_groups[0]["params"]) < len(list(self.model.parameters())):
            self.new_inner_optimizer()

    @precondition(lambda self: self.adapters)
    @rule()
    def merge(self):
        self.model, self.adapters = self.model.merge_and_unload().requires_grad_(), []
        self.new_inner_optimizer()

    @rule()
    def wrap_or_unwrap(self):
        self.wrapped = not self.wrapped

    @rule(named=st.booleans())
    def resume(self, named):
        torch.save(self.optimizer.state_dict(), stream := io.BytesIO())
        inner, copies = self.optimizer.optimizer, {}
        self.model = copy.deepcopy(self.model, copies)
        params = [copies[id(p)] for p in inner.param_groups[0]["params"]]
        self.optimizer = CSQNOptimizer(
            type(inner)(params), 1.0, model=self.called if named else None
        )
        self.optimizer.load_state_dict(torch.load(io.BytesIO(stream.getvalue()), weights_only=True))

    @rule()
    def consolidate(self):
        self.optimizer.consolidate(self.called, self.data)
        self.exact = False

    def moves(self):
        """Each parameter that trains, a move of it, and the weight that this moves by how much."""
        names = Names(self.model)
        for site in names.sites(p for p in self.model.parameters() if p.requires_grad):
            move = torch.randn_like(site.up)
            yield site.up, move, site.name, site.scaling * move @ site.down.detach()
        for name in self.shapes:
            if (p := names.tensors[name]).requires_grad:
                yield p, (move := torch.randn_like(p)), name, move

    def cost(self, p, move):
        """The penalty's second difference, which does not depend on the anchor."""
        start, found = p.detach().clone(), []
        for sign in (1, -1, 0):
            p.data.copy_(start + sign * move)
            found.append(self.optimizer.penalty().item())
        return found[0] + found[1] - 2 * found[2]

    @invariant()
    def is_protected(self):
        train(self.called, self.optimizer, self.data)
        for p, move, name, change in list(self.moves()):
            parts = (change if n == name else torch.zeros(s) for n, s in self.shapes.items())
            d = torch.cat([part.flatten() for part in parts]).double()
            wanted, found = (d @ self.matrix @ d).item(), self.cost(p, move)
            if self.exact and p.ndim == 2:
                assert found == pytest.approx(wanted, rel=0.01), name
            assert found > wanted / 5, name
        for path, buffer in unwrapped(self.model).named_buffers():
            assert not path.endswith("running_mean") or torch.equal(buffer, self.mean), path


def test_random_changes(tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", ".*(without a penalty|has a gradient|statistics)")
        options = settings(stateful_step_count=12, max_examples=20, phases=[Phase.generate])
        run_state_machine_as_test(lambda: Machine(tmp_path), settings=options)
