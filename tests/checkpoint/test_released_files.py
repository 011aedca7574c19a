"""Files that earlier releases wrote load, and training goes on to the weights that they reached."""

import copy
import io
import pickle
import pickletools

import pytest
import torch

from csqn_ext import ConsolidationReport, CSQNOptimizer
from fixtures.record_optimizers import CASES, network, train
from support import FIXTURES, assert_identical, assert_near, seeded, snapshot

RECORD = torch.load(FIXTURES / "optimizers-v1.pt", weights_only=True)


def from_pickle(name):
    return torch.load(io.BytesIO(RECORD["cases"][name]["pickle"]), weights_only=False)


def from_checkpoint(name):
    saved, model = copy.deepcopy(RECORD["cases"][name]), network()
    given = {"backend": CASES[name].get("backend", "auto"), "reduction": torch.flipud}
    optimizer = CSQNOptimizer(torch.optim.Adam(model.parameters()), 1.0, **given)
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["checkpoint"])
    return model, optimizer


def from_a_second_pickle(name):
    return pickle.loads(pickle.dumps(from_pickle(name)))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("load", [from_pickle, from_checkpoint, from_a_second_pickle])
def test_training_goes_on_to_the_same_weights(load, name):
    (model, optimizer), saved = load(name), RECORD["cases"][name]
    assert_near(train(model, optimizer, RECORD["data"]), saved["weights"], 1e-5)
    optimizer.consolidate(model, RECORD["data"], generator=seeded())
    assert_near(train(model, optimizer, RECORD["data"]), saved["next_task"], 1e-3)


@pytest.mark.parametrize("name", ["kronecker-nystrom", "int8"])
def test_a_curvature_and_a_report_that_were_pickled_on_their_own(name):
    saved = RECORD["cases"][name]
    curvature, report = pickle.loads(saved["curvature"]), pickle.loads(saved["report"])
    assert_near(curvature.matvec(torch.arange(35.0)), saved["product"], 1e-5)
    assert isinstance(report, ConsolidationReport) and report.samples == 24
    assert "24" in str(report)


def test_a_new_pickle_names_only_the_public_class():
    strings = [str(text) for _, text, _ in pickletools.genops(pickle.dumps(from_pickle("bfgs")))]
    assert {text for text in strings if text.startswith("csqn_ext")} == {"csqn_ext.optimizer"}


@pytest.mark.filterwarnings("ignore:.*left the optimizer")
def test_a_copy_keeps_the_identity_of_a_tensor_that_left_the_optimizer():
    model, optimizer = from_pickle("sr1")
    optimizer.optimizer = torch.optim.Adam(model[0].parameters())
    other_model, other = copy.deepcopy((model, optimizer))
    for m, o in ((model, optimizer), (other_model, other)):
        o.optimizer = torch.optim.Adam(m.parameters())
        train(m, o, RECORD["data"])
    assert_identical(snapshot(other_model, other), snapshot(model, optimizer))
