"""A module is trained as plain PyTorch would train it, or is refused with a cure that works."""

import dataclasses
import pickle
import re
import warnings
from contextlib import nullcontext
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LinearRegression
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import parametrizations, prune
from torch.utils.checkpoint import checkpoint

import dsg_mpi
from dsg_mpi import InputError, torch_cost
from dsg_mpi.app.cli import predict
from dsg_mpi.app.jobs.pickling import dumps

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]

X = torch.tensor(np.random.default_rng(0).normal(size=(60, 4)), dtype=torch.float32)
Y = torch.tensor([0] * 20 + [1] * 20 + [1, 2] * 10)  # Two of the three nodes hold one class each.
WEIGHTS = torch.tensor([1.0, 9.0, 0.5])
IGNORED = torch.where(torch.arange(60) < 15, -100, Y)
HERE = {"engine": "local", "graph": "ring", "progress": "off", "nodes": 3}
STEPS, RATE = 4, 0.1


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


class Net(nn.Module):
    def __init__(self, function=lambda self, x: self.b(self.a(x).tanh())):
        super().__init__()
        self.a, self.b, self.function = nn.Linear(4, 4), nn.Linear(4, 3), function

    def forward(self, x):
        return self.function(self, x)


def costs_of(module, loss=F.cross_entropy, inputs=X, targets=Y, **options):
    parts = zip(inputs.chunk(3), targets.chunk(3), strict=True)
    return [torch_cost(module, loss, part, rows=60, nodes=3, **options) for part in parts]


def descend(costs, **options):
    """Gradient descent on the sum of the costs."""
    method = "centralized-sgd@momentum=0"
    return dsg_mpi.simulate(costs, "ring", method=method, step=3 * RATE, batch_size=20, epochs=STEPS, **options)


def assert_as_pytorch(result, module, loss, targets=Y):
    optimizer = torch.optim.SGD(module.parameters(), lr=RATE)
    for _ in range(STEPS):
        optimizer.zero_grad()
        loss(module(X), targets).backward()
        optimizer.step()
    torch.testing.assert_close(result.state_dict(), dict(module.state_dict()), atol=1e-5, rtol=1e-4)
    assert result.objective == pytest.approx(loss(module(X), targets).item(), rel=1e-4)


def penalized(module, outputs, targets):
    return F.cross_entropy(outputs, targets) + sum(p.square().sum() for p in module.parameters())


class Penalized(nn.Module):
    def __init__(self, module):
        super().__init__()
        self.weights = list(module.parameters())

    def forward(self, outputs, targets):
        return F.cross_entropy(outputs, targets) + sum(p.abs().sum() for p in self.weights)


def global_penalty(outputs, targets):
    return penalized(GLOBAL, outputs, targets)


def behind_a_lambda(net):
    net.function = lambda _, x: net.b(net.a(x))


def with_forward_hook(net):
    net.a.register_forward_hook(lambda layer, inputs, outputs: outputs * net.b.bias.sum())


def with_mask(net):
    net.a.weight.register_hook(lambda gradient: gradient * torch.eye(4))


def with_decay_hook(net):
    def decay(parameter):
        parameter.grad += parameter.detach()

    net.a.weight.register_post_accumulate_grad_hook(decay)


def frozen_norm(net):
    net.a = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4), nn.Dropout()).requires_grad_(False).eval()


def sparse_buffer(net):
    net.register_buffer("mix", torch.eye(4).to_sparse(), persistent=False)
    net.function = lambda self, x: self.b(self.a((self.mix @ x.T).T))


def odd_buffers(net):
    net.register_buffer("scale", torch.full((4,), 0.3).bfloat16())
    net.function = lambda self, x: self.b(self.a(x * self.scale))


def forward(function):
    return lambda net: setattr(net, "function", function)


CHANGES = {
    "lambda": behind_a_lambda,
    "forward hook": with_forward_hook,
    "gradient mask": with_mask,
    "accumulation hook": with_decay_hook,
    "frozen norm": frozen_norm,
    "norm in evaluation mode": lambda net: net.add_module("a", nn.BatchNorm1d(4).eval()),
    "sparse buffer": sparse_buffer,
    "pruned": lambda net: prune.l1_unstructured(net.a, "weight", 0.5),
    "weight norm": lambda net: parametrizations.weight_norm(net.a),
    "unused": forward(lambda self, x: self.b(x)),
    "tied": forward(lambda self, x: self.b(F.linear(self.a(x), self.a.weight.t()))),
    "reentrant": forward(lambda self, x: self.b(checkpoint(self.a, x.clone().requires_grad_(), use_reentrant=True))),
}
LOSSES = {
    "closure": lambda net: lambda outputs, targets: penalized(net, outputs, targets),
    "default": lambda net: lambda outputs, targets, w=net.a.weight: F.cross_entropy(outputs, targets) + w.norm(),
    "global": lambda net: globals().update(GLOBAL=net) or global_penalty,
    "partial": lambda net: partial(penalized, net),
    "object": Penalized,
    "method": lambda net: Penalized(net).forward,
}
GLOBAL = None


@pytest.mark.parametrize("name", [*CHANGES, *LOSSES])
def test_training_is_pytorchs_even_after_the_journey_to_a_rank(name):
    net = Net()
    CHANGES.get(name, id)(net)
    loss = LOSSES[name](net) if name in LOSSES else F.cross_entropy
    before = {key: value.clone() for key, value in net.state_dict().items()}, [m.training for m in net.modules()]
    costs = costs_of(net, loss)
    result = descend([costs[0], *(pickle.loads(dumps(cost)) for cost in costs[1:])])
    torch.testing.assert_close(dict(net.state_dict()), before[0], atol=0, rtol=0)
    assert [m.training for m in net.modules()] == before[1]
    assert all(parameter.grad is None for parameter in net.parameters())
    assert_as_pytorch(result, net, loss)


def test_lazy_layers_and_odd_buffers_load_back():
    net = Net()
    odd_buffers(net)
    net.register_buffer("unset", torch.tensor(torch.nan))
    net.a = nn.Sequential(nn.LazyLinear(4), nn.LazyBatchNorm1d())
    result = descend(costs_of(net))
    net.load_state_dict(result.state_dict())
    assert result.objective == pytest.approx(F.cross_entropy(net.eval()(X), Y).item(), rel=1e-5)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_torchscript_is_trained_unless_it_has_batch_norm():
    module = torch.jit.script(nn.Sequential(nn.Linear(4, 3)))
    assert_as_pytorch(descend(costs_of(module)), module, F.cross_entropy)
    with pytest.raises(InputError, match="batch norm in TorchScript"):
        costs_of(torch.jit.script(nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3))))


class ThroughGlobal(Net):
    def forward(self, x):
        return self.b(GLOBAL.a(x))


def test_what_a_copy_cannot_follow_is_refused(monkeypatch):
    monkeypatch.setitem(globals(), "GLOBAL", through_global := ThroughGlobal())
    view = Net(lambda self, x: self.b(self.a(x) @ self.view))
    view.view = view.a.weight.detach().t()  # The copy agrees at the starting weights, and nowhere else.
    tied = Net(lambda self, x: self.b(self.a(x) @ self.back))
    tied.back = nn.Parameter(tied.a.weight.t())
    for module, phrase in [(through_global, "through `self`"), (view, "through `self`"), (tied, "shares its memory")]:
        with pytest.raises(InputError, match=phrase):
            costs_of(module)
        if module is not through_global:
            with pytest.raises(InputError, match=phrase):
                dsg_mpi.run(problem="softmax", data=(X.numpy(), Y.numpy()), model=pickle.loads(dumps(module)), **HERE)


def test_a_penalty_may_be_returned_beside_the_outputs():
    def loss(outputs, targets):
        return F.cross_entropy(outputs[0], targets) + outputs[1]

    net = Net(lambda self, x: (self.b(self.a(x)), self.a.weight.square().sum()))
    assert_as_pytorch(descend(costs_of(net, loss)), net, loss)


def test_a_model_that_draws_from_numpy_is_not_mistaken_for_a_bad_copy():
    noise = np.random.default_rng(0)
    net = Net(lambda self, x: self.b(self.a(x + noise.normal() / 100)))
    assert descend(costs_of(net)).objective < F.cross_entropy(net(X), Y).item()


@pytest.mark.parametrize(
    ("loss", "targets"),
    [
        (nn.CrossEntropyLoss(WEIGHTS), Y),
        (nn.CrossEntropyLoss(WEIGHTS, label_smoothing=0.2), IGNORED),
        (nn.CrossEntropyLoss(), IGNORED),
        (nn.CrossEntropyLoss(ignore_index=0), Y),  # All of node 0's rows are ignored.
        (nn.CrossEntropyLoss(WEIGHTS), F.one_hot(Y).float()),
        (nn.NLLLoss(WEIGHTS), Y),
    ],
)
def test_class_weights_and_ignored_targets_count_over_all_nodes(loss, targets):
    net = Net()
    assert_as_pytorch(descend(costs_of(net, loss, targets=targets)), net, loss, targets)


@pytest.mark.parametrize(
    ("loss", "targets"),
    [
        (partial(F.cross_entropy, weight=WEIGHTS), torch.arange(60) // 20),  # No node can see it in its own rows.
        (F.cross_entropy, torch.where(torch.arange(60) == 47, -100, Y)),
        (nn.CrossEntropyLoss(reduction="sum"), Y),
        (lambda outputs, targets: F.cross_entropy(outputs, targets).sqrt(), Y),
    ],
)
def test_other_losses_that_are_no_mean_are_refused_unless_the_check_is_off(loss, targets):
    costs = costs_of(Net(), loss, targets=targets)
    with pytest.raises(InputError, match="not a plain mean"):
        descend(costs)
    assert descend(costs, check_gradient=False).iterations == STEPS


def test_the_cure_for_weights_in_a_function_gives_pytorchs_result():
    def cured(outputs, targets):
        return F.cross_entropy(outputs, targets, WEIGHTS, reduction="sum") / (len(targets) * WEIGHTS[Y].mean())

    net = Net()
    assert_as_pytorch(descend(costs_of(net, cured)), net, nn.CrossEntropyLoss(WEIGHTS))


def test_what_pytorch_would_do_otherwise_gets_a_warning():
    def clamping(self, x):
        self.a.weight.data.clamp_(-1, 1)
        return self.b(self.a(x))

    def with_own_matrix():
        net = Net(lambda self, x: self.b(self.a(x @ self.matrix)))
        net.matrix = torch.randn(4, 4)
        return net

    temperature = nn.Parameter(torch.ones(()))
    for costs, phrase in [
        (costs_of(Net(clamping)), "changes its own weights"),
        (costs_of(nn.Sequential(nn.BatchNorm1d(4), Net()).eval()), "whole module is in evaluation mode"),
        (costs_of(Net(), lambda outputs, y: F.cross_entropy(outputs / temperature, y)), "is not trained"),
        ([costs_of(with_own_matrix())[node] for node in range(3)], "outside `state_dict`"),
    ]:
        with pytest.warns(UserWarning, match=phrase):
            descend(costs)


@pytest.mark.parametrize(("problem", "last"), [("logistic", nn.Sigmoid()), ("softmax", nn.Softmax(1))])
def test_probabilities_in_place_of_logits_get_a_warning(problem, last):
    options = {"problem": problem, "data": (X.numpy(), Y.numpy() % 2), "epochs": 1, **HERE}
    with pytest.warns(UserWarning, match="Remove the last activation"):
        dsg_mpi.run(model=lambda features, outputs: nn.Sequential(nn.Linear(features, outputs), last), **options)


@pytest.mark.parametrize(
    ("last", "loss", "threshold"),
    [(nn.Identity(), nn.BCEWithLogitsLoss(), 0), (nn.Sigmoid(), nn.BCELoss(), 0.5), (nn.Flatten(0), nn.MSELoss(), 0.5)],
)
def test_one_output_is_scored_as_two_classes(last, loss, threshold):
    module = nn.Sequential(nn.Linear(4, 1), last)
    targets = (X[:, 0] > 0).float().reshape(module(X).shape)
    result = descend(costs_of(module, loss, targets=targets, test=(X, targets)))
    module.load_state_dict(result.state_dict())
    assert (
        result.test.items()
        >= {"accuracy": ((module(X) > threshold) == targets).double().mean().item(), "rows": 60}.items()
    )


def test_ignored_test_rows_are_not_scored():
    net = Net()
    result = descend(costs_of(net, nn.CrossEntropyLoss(), test=(X, IGNORED)))
    net.load_state_dict(result.state_dict())
    assert result.test.items() >= {"accuracy": (net(X).argmax(1) == Y)[15:].double().mean().item(), "rows": 45}.items()


def test_faults_in_the_data_are_named():
    gaps = X.clone()
    gaps[47, 1] = torch.nan
    with pytest.raises(InputError, match="input in row 7 of node 2"):
        dsg_mpi.simulate(costs_of(Net(), inputs=gaps), "ring", batch_size=2)
    with pytest.raises(InputError, match="row 47 of `test`"):
        costs_of(Net(), test=(gaps, Y))
    assert np.isfinite(descend(costs_of(Net(lambda self, x: self.b(x.nan_to_num())), inputs=gaps)).objective)
    for items, phrase in [([{"pixels": X[0], "answer": 0}], "keys pixels, answer"), ([(X[0], 0, 0)], "of 3 parts")]:
        with pytest.raises(InputError, match=phrase):
            torch_cost(Net(), F.cross_entropy, items, rows=1, nodes=1)
    items = [({"pixels": row.double()}, answer) for row, answer in zip(X, Y, strict=True)]
    net = Net(lambda self, x: self.b(x["pixels"]))
    cost = torch_cost(net, F.cross_entropy, items, rows=60, nodes=1)
    start = nn.utils.parameters_to_vector(net.parameters()).detach().numpy()
    assert cost.value(start) == pytest.approx(F.cross_entropy(net.b(X), Y).item())


def random_features(draw):
    def make(features, outputs):
        net = Net(lambda self, x: self.b(torch.sin(x @ self.matrix)))
        net.register_buffer("matrix", torch.as_tensor(draw(), dtype=torch.float32), persistent=False)
        return net

    return make


def test_predict_rebuilds_the_trained_module_or_refuses(tmp_path):
    data = X.numpy(), Y.numpy()
    options = {"problem": "softmax", "data": data, "test": data, "seed": 1, "epochs": 5, **HERE}
    make = random_features(lambda: torch.randn(4, 4))
    dsg_mpi.run(model=make, out=tmp_path, plot=False, **options)
    (result,) = dsg_mpi.load(tmp_path).runs
    assert (result.predict(data[0], model=make) == data[1]).mean() == result.test["accuracy"]
    with pytest.raises(InputError, match="other outputs than the trained one"):
        result.predict(data[0], model=random_features(lambda: np.random.default_rng(0).normal(size=(4, 4))))


def dense(features, outputs):
    return nn.Sequential(nn.Linear(features, 32), nn.ReLU(), nn.Linear(32, outputs))


@pytest.mark.parametrize("problem", ["ridge", "huber"])
@pytest.mark.parametrize(("centre", "scale"), [(44, 5), (2e9, 10), (0, 1e4), (0, 1e-6)])
def test_labels_of_any_size_are_fitted_and_predicted_in_their_own_units(problem, centre, scale, tmp_path):
    features = X.double().numpy()
    labels = centre + scale * (features @ [0.7, -0.5, 0.2, 0] + np.random.default_rng(1).normal(0, 0.3, 60))
    frame = pd.DataFrame(features, columns=list("abcd")).assign(y=labels)
    options = {"problem": problem, "data": frame, "test": frame, "label": "y", "epochs": 30, **HERE}
    dsg_mpi.run(model=dense, out=tmp_path, plot=False, **options)
    (result,) = dsg_mpi.load(tmp_path).runs
    least_squares = np.std(LinearRegression().fit(features, labels).predict(features) - labels)
    error = np.sqrt(np.mean((result.predict(frame, model=dense) - labels) ** 2))
    assert error == pytest.approx(result.test["rmse"], rel=1e-4)
    assert error < 1.2 * least_squares
    assert result.label_scaling == pytest.approx([labels.mean(), labels.std()])


def test_labels_stay_as_they_are_for_a_step_that_was_chosen_for_them():
    options = {"problem": "ridge", "data": (X.numpy(), 44 + Y.numpy()), "model": dense, "epochs": 1, **HERE}
    for given in ({"step": 1e-4}, {"method": "dsgd@step=1e-4"}, {"standardize": False}):
        with pytest.warns(UserWarning, match="Pass --standardize"):
            assert dsg_mpi.run(**options, **given).runs[0].label_scaling is None
    assert dsg_mpi.run(**options, step=0.1, standardize=True).runs[0].label_scaling


class Head(nn.Module):
    """Its output layer is not the last one that it registers, and `finish` may change that layer's result."""

    def __init__(self, features, outputs, finish=torch.flatten, bias=True):
        super().__init__()
        self.out, self.hidden, self.finish = nn.Linear(8, outputs, bias), nn.Linear(features, 8), finish

    def forward(self, rows):
        return self.finish(self.out(self.hidden(rows).tanh()))


@pytest.mark.parametrize(
    ("model", "centre", "folds"),
    [
        (nn.Linear, 44, True),
        (dense, 44, True),
        (Head, 44, True),
        (dense, 2e9, False),
        (partial(Head, bias=False), 44, False),
        (partial(Head, finish=lambda output: output.clamp(-99, 99)), 44, False),
        (partial(Head, finish=lambda output: output.clamp_(-99, 99)), 44, False),
    ],
    ids=["linear", "sequential", "own class", "huge centre", "no bias", "clamped", "clamped in place"],
)
def test_loaded_weights_predict_in_the_units_of_the_labels_or_warn(model, centre, folds, tmp_path):
    labels = centre + 5 * X[:, 0].double().numpy()
    dsg_mpi.run(problem="ridge", data=(X.numpy(), labels), model=model, epochs=30, out=tmp_path, plot=False, **HERE)
    (result,), module = dsg_mpi.load(tmp_path).runs, model(4, 1)
    with nullcontext() if folds else pytest.warns(UserWarning, match="label_scaling"):
        module.load_state_dict(result.state_dict())
    shift, scale = (0, 1) if folds else result.label_scaling
    predicted = shift + scale * module(X).detach().double().numpy().ravel()
    assert np.sqrt(np.mean((predicted - labels) ** 2)) < 1.5
    assert predicted == pytest.approx(result.predict(X.numpy(), model=model), rel=0, abs=1e-4)


def test_runs_and_sweeps_from_before_labels_were_scaled_resume_unscaled(tmp_path):
    """--no-standardize leaves the labels alone, and changes nothing else for arrays. So it can make an old folder."""
    options = {"problem": "ridge", "data": (X.numpy(), 44 + Y.numpy()), "model": nn.Linear, "method": "dsgd", **HERE}
    run, sweep = {"out": tmp_path / "run", "plot": False}, {"out": tmp_path / "sweep", "seeds": 2, "steps": "default"}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Pass --standardize")
        unbroken = dsg_mpi.run(**options, epochs=4, standardize=False).runs[0]
        dsg_mpi.run(**options, **run, epochs=2, standardize=False)
        whole = dsg_mpi.sweep(**options, **sweep, epochs=2, jobs=1, standardize=False)
    for path in (run["out"] / "experiment.toml", sweep["out"] / "sweep.json"):
        lines = path.read_text().splitlines(keepends=True)
        path.write_text("".join(line for line in lines if not re.match(r'\s*"?(standardize|scale_labels)\b', line)))
    journal = sweep["out"] / "runs.jsonl"
    journal.write_text(journal.read_text().splitlines(keepends=True)[0])

    resumed = dsg_mpi.run(**options, **run, epochs=4, resume=True).runs[0]
    assert resumed.label_scaling is None
    assert np.array_equal(resumed.iterates, unbroken.iterates)
    finished = dsg_mpi.sweep(**options, **sweep, epochs=2, jobs=1, resume=True)
    assert all(row.measures["objective"] > 1 for row in finished.runs)
    assert [row.measures for row in finished.runs] == [row.measures for row in whole.runs]


def test_predict_warns_of_a_run_that_did_not_finish(tmp_path, capsys):
    results = dsg_mpi.run(problem="ridge", data=(X.numpy(), Y.numpy()), **HERE)
    np.savez(tmp_path / "new.npz", X=X.numpy())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        expected = results.runs[0].predict(X.numpy())
    for status, phrase in [("stalled", "stalled"), ("interrupted", "interrupted"), ("max_iterations", "its limit")]:
        changed = dataclasses.replace(results, runs=[dataclasses.replace(results.runs[0], status=status)])
        with pytest.warns(UserWarning, match=phrase):
            assert np.array_equal(changed.runs[0].predict(X.numpy()), expected)
        changed.save(tmp_path / status)
        assert predict.main([str(tmp_path / status), str(tmp_path / "new.npz")]) == 0
        assert phrase in capsys.readouterr().err
    diverged = dsg_mpi.run(problem="ridge", data=(X.numpy(), Y.numpy()), method="nids", step=1e3, **HERE).runs[0]
    with pytest.raises(InputError, match="diverged"):
        diverged.predict(X.numpy())
