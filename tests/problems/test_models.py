"""PyTorch models, against linear costs, plain PyTorch and dense matrix forms."""

import copy
import pickle

import numpy as np
import pytest
import torch
from launching import PYTHON, ROOT, assert_refused, dsg, execute, history, iterates, run
from programs.modules import noisy, plain
from scipy import sparse
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import dsg_mpi
from dsg_mpi import InputError, torch_cost
from dsg_mpi.app.cli import predict

pytestmark = pytest.mark.slow

MODULES = ROOT / "tests/programs/modules.py"
X, Y = load_digits(return_X_y=True)
X = X / 16
TRAIN, TEST = (X[:600], Y[:600]), (X[600:900], Y[600:900])
INPUTS, TARGETS = torch.tensor(TRAIN[0], dtype=torch.float32), torch.tensor(TRAIN[1])
HERE = {"engine": "local", "graph": "ring", "progress": "off"}


def train(**options):
    given = {"problem": "softmax", "data": TRAIN, "test": TEST, "model": plain, "nodes": 3, "epochs": 1}
    return dsg_mpi.run(**given | HERE | options)


def vector(module):
    return parameters_to_vector(module.parameters()).detach().numpy()


def own_costs(make, parts=3, **options):
    data = zip(INPUTS.chunk(parts), TARGETS.chunk(parts), strict=True)
    return [torch_cost(make(), cross_entropy, pair, rows=600, nodes=parts, **options) for pair in data]


@pytest.mark.parametrize("problem", ["ridge", "logistic", "softmax", "huber"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_one_linear_layer_trains_as_the_linear_model_does(problem, form):
    y = {"logistic": Y % 2, "softmax": Y}.get(problem, Y / 3)
    start = np.random.default_rng(0).normal(size=64 * (10 if problem == "softmax" else 1)) / 8
    options = {"problem": problem, "data": (form(X[:90]), y[:90]), "test": (form(X[90:200]), y[90:200])}
    options |= {"l2": 0.1, "start": start, "batch_size": 8, "method": "dsgd", "step": 0.02, "weights": "paper"}
    module = train(**options, model=lambda features, outputs: nn.Linear(features, outputs, bias=False))["dsgd"]
    linear = train(**options, model=None)["dsgd"]
    assert module.iterates.dtype == np.float32
    np.testing.assert_allclose(module.iterates, linear.iterates, atol=1e-5)
    assert (module.objective, module.gradient_norm) == pytest.approx((linear.objective, linear.gradient_norm), 1e-4)
    assert module.test == {key: pytest.approx(value, 1e-4) for key, value in linear.test.items()}


def test_exact_averaging_on_whole_batches_is_pytorchs_own_sgd():
    module = plain(64, 10)
    untouched, stream = vector(module), torch.get_rng_state()
    result = train(model=module, method="centralized-sgd", step=0.3, batch_size=600, epochs=10, l2=0.01).runs[0]
    assert np.array_equal(vector(module), untouched)
    assert torch.equal(torch.get_rng_state(), stream)
    optimizer = torch.optim.SGD(module.parameters(), lr=0.3 / 3, momentum=0.9, weight_decay=0.01)
    for _ in range(10):
        optimizer.zero_grad()
        cross_entropy(module(INPUTS), TARGETS).backward()
        optimizer.step()
    np.testing.assert_allclose(result.solution, vector(module), atol=1e-5)


def test_own_costs_start_from_node_0_and_follow_the_dense_form():
    def make():
        modules.append(module := plain(64, 10))
        module[0].bias.requires_grad_(False)  # so it is no part of x, and must still be the same everywhere
        return module

    modules = []
    W = np.array([[0.7, 0.3, 0], [0.3, 0.4, 0.3], [0, 0.3, 0.7]])
    result = dsg_mpi.simulate(own_costs(make), "path", weights=W, method="dgd", step=0.5, iterations=5, tol=0)
    first = copy.deepcopy(modules[0])
    free = [parameter for parameter in first.parameters() if parameter.requires_grad]

    def gradient(x, inputs, targets):
        vector_to_parameters(torch.tensor(x, dtype=torch.float32), free)
        return parameters_to_vector(torch.autograd.grad(cross_entropy(first(inputs), targets) / 3, free)).numpy()

    x = np.tile(parameters_to_vector(free).detach().numpy(), (3, 1))
    for _ in range(5):
        x = W @ x - 0.5 * np.array(list(map(gradient, x, INPUTS.chunk(3), TARGETS.chunk(3))))
    np.testing.assert_allclose(result.iterates, x, atol=1e-6)
    assert torch.equal(result.state_dict()["0.bias"], modules[0][0].bias)


def test_a_data_set_serves_as_arrays_do_and_a_cost_survives_its_journey_to_a_rank():
    module = nn.Sequential(nn.LazyLinear(10))
    arrays = torch_cost(module, cross_entropy, TRAIN, rows=600, nodes=1)
    items = torch_cost(module, cross_entropy, list(zip(*TRAIN, strict=True)), rows=600, nodes=1)
    x, rows = np.random.default_rng(0).normal(size=650).astype(np.float32), np.array([3, 599, 7])
    for other in (items, pickle.loads(pickle.dumps(arrays))):
        assert other.value(x) == arrays.value(x)
        assert np.array_equal(other.batch_gradient(x, rows), arrays.batch_gradient(x, rows))


def test_dropout_differs_by_node_batch_and_seed_and_is_off_when_measuring():
    def masks(seed):
        seen, module = [], nn.Sequential(nn.Linear(64, 10), nn.Dropout(0.5))
        module.register_forward_hook(lambda layer, _, out: seen.append((layer.training, (out == 0).numpy())))
        train(model=module, batch_size=20, epochs=2, seed=seed)
        assert not any(mask.any() for training, mask in seen if not training)
        return [mask.tobytes() for training, mask in seen if training][-60:]

    first = masks(0)
    assert masks(0) == first
    assert len({*first, *masks(1)}) == 120


def test_batch_norm_ends_with_the_statistics_of_the_mean_model_on_the_nodes_rows():
    result = dsg_mpi.simulate(
        own_costs(lambda: noisy(64, 10), test=list(zip(*TEST, strict=True))), "ring", batch_size=20, epochs=2
    )
    module = noisy(64, 10).eval()
    module.load_state_dict(result.state_dict())
    hidden = module[0](INPUTS).detach()
    np.testing.assert_allclose(module[1].running_mean, hidden.mean(0), atol=1e-5)
    np.testing.assert_allclose(module[1].running_var, sum(part.var(0) for part in hidden.chunk(3)) / 3, rtol=1e-4)
    loss = cross_entropy(module(INPUTS), TARGETS).item()
    assert (result.objective, result.history["objective"][-1]) == pytest.approx((loss, loss), 1e-5)
    right = module(torch.tensor(TEST[0], dtype=torch.float32)).argmax(1).numpy() == TEST[1]
    assert (result.test["accuracy"], result.test["rows"]) == (right.mean(), 300)


def test_defaults_learn_and_the_weights_load_back_and_predict(tmp_path, capsys):
    names = np.array(list("abcdefghij"))
    data = {"data": (TRAIN[0], names[TRAIN[1]]), "test": (TEST[0], names[TEST[1]])}
    results = train(**data, model=noisy, epochs=None, split="dirichlet", out=tmp_path, plot=False)
    (method, result), stored = *results.items(), dsg_mpi.load(tmp_path).runs[0]
    assert method == "momentum-tracking@schedule=cosine"
    assert result.test["accuracy"] > 0.8
    assert result.history.keys() >= {"objective", "test_accuracy", "gradient_norm", "consensus_error"}
    assert results.optimum is None

    module = noisy(64, 10).eval()
    with np.load(tmp_path / "model.npz", allow_pickle=False) as file:
        module.load_state_dict({key.removeprefix(f"{method}/"): torch.tensor(file[key]) for key in file})
    assert np.array_equal(vector(module), result.solution)
    assert all(torch.equal(value, module.state_dict()[name]) for name, value in stored.state_dict().items())
    guesses = names[module(torch.tensor(TEST[0], dtype=torch.float32)).argmax(1)]
    assert (guesses == data["test"][1]).mean() == result.test["accuracy"]
    assert np.array_equal(result.predict(TEST[0]), guesses)
    assert np.array_equal(stored.predict(TEST[0], model=noisy), guesses)

    np.savez(tmp_path / "new.npz", X=TEST[0])
    predict.main([str(tmp_path), str(tmp_path / "new.npz"), "--model", f"{MODULES}:noisy"])
    assert capsys.readouterr().out.split() == ["prediction", *guesses]
    with pytest.raises(InputError, match="Python object"):
        stored.predict(TEST[0])
    with pytest.raises(InputError, match="the models differ"):
        stored.predict(TEST[0], model=plain)
    with pytest.raises(InputError, match="state_dict"):
        _ = result.coefficients

    page = results.report(tmp_path).read_text()
    assert "non-convex" in page
    assert not any(words in page for words in ("the optimum", "rel. error", "Coefficients"))


def test_a_solution_too_long_for_the_summary_is_stored_beside_it(tmp_path, monkeypatch):
    monkeypatch.setattr("dsg_mpi.results.store.WEIGHTS_IN_SUMMARY", 100)
    result = train(out=tmp_path, plot=False).runs[0]
    assert '"solution": null' in (tmp_path / "summary.json").read_text()
    assert np.array_equal(dsg_mpi.load(tmp_path).runs[0].solution, result.solution)


def test_ranks_agree_with_one_process_and_resume_bit_for_bit_under_compression(tmp_path):
    np.savez(tmp_path / "digits.npz", X=TRAIN[0], y=TRAIN[1])
    options = {"problem": "softmax", "data": tmp_path / "digits.npz", "test": 0.2, "model": f"{MODULES}:noisy"}
    options |= {"nodes": 2, "graph": "path", "method": "dsgd@schedule=cosine", "epochs": 3, "compress": "top-k:300"}
    flags, method = [word for key, value in options.items() for word in (f"--{key}", value)], options["method"]
    whole = run(tmp_path / "out", *flags, "--checkpoint-every", 10)["runs"][0]
    before = iterates(tmp_path / "out")[method], history(tmp_path / "out", method)

    *_, earlier, last = sorted((tmp_path / "out/checkpoints").glob("*/*"))
    (last / "node-00001.npz").unlink()
    done = dsg("resume", tmp_path / "out", "--no-plot")
    assert f"resumes from iteration {int(earlier.name)}" in done.stderr, done.stderr
    assert np.array_equal(iterates(tmp_path / "out")[method], before[0])
    for column in ("objective", "gradient_norm", "test_accuracy"):
        np.testing.assert_array_equal(history(tmp_path / "out", method)[column], before[1][column])

    local = dsg_mpi.run(**HERE | options)[method]
    np.testing.assert_allclose(local.iterates, before[0], atol=1e-4)
    assert (local.traffic.bytes, local.objective) == (
        whole["traffic"]["bytes"],
        pytest.approx(whole["objective"], 1e-4),
    )
    stored = dsg_mpi.load(tmp_path / "out")[method]
    assert np.array_equal(stored.predict(TEST[0]), local.predict(TEST[0]))


@pytest.mark.parametrize(
    "faults", [{}, {"compress": "quantize:6", "link_failure": 0.2, "sleep": 0.2}, {"packet_loss": 0.1}], ids=str
)
def test_one_process_resumes_bit_for_bit_and_only_the_same_model(tmp_path, faults):
    options = {"model": noisy, "method": "qg-dsgd@schedule=cosine", "epochs": 2, "plot": False, **faults}
    whole = train(**options).runs[0]
    train(**options, iterations=5, out=tmp_path)

    def changed(features, outputs):
        module = noisy(features, outputs)
        module[3].p = 0.5
        return module

    with pytest.raises(InputError, match="the model or its data has changed"):
        train(**options | {"model": changed}, out=tmp_path, resume=True)
    resumed = train(**options, iterations=100_000, out=tmp_path, resume=True).runs[0]
    assert np.array_equal(resumed.iterates, whole.iterates)
    assert resumed.iterates.dtype == np.float32
    if not faults:
        assert whole.traffic.bytes == whole.traffic.messages * (4 * len(whole.solution) + 8)


def test_survivors_of_a_crash_go_on_without_node_0():
    result = train(model=noisy, nodes=4, epochs=10, crash="0:10").runs[0]
    assert result.survivors == ["1", "2", "3"]
    assert result.iterates.dtype == np.float32
    assert (result.predict(TEST[0]) == TEST[1]).mean() == result.test["accuracy"] > 0.7


def test_a_sweep_needs_no_steps_and_compares_the_loss():
    options = {"problem": "softmax", "data": TRAIN, "model": plain, "nodes": 3, "epochs": 1, "method": "dsgd"}
    (best,) = dsg_mpi.sweep(**options, **HERE, jobs=1).best
    assert best.score.median == pytest.approx(train(method="dsgd", step=best.step).runs[0].objective)
    assert best.score.median < train(method="dsgd", step=0.025).runs[0].objective


def test_default_steps_are_shorter_without_momentum():
    steps = [run.parameters["alpha"] for run in train(method="dsgd,nids").values()]
    assert steps == pytest.approx([0.05 * 3, 3 / 8])


def test_pytorch_keeps_to_the_limit_on_threads_and_gets_its_own_back(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setattr("dsg_mpi.launch.threads._loaded_with", None)
    seen, module, before = set(), plain(64, 10), torch.get_num_threads()
    module.register_forward_hook(lambda *_: seen.add(torch.get_num_threads()))
    torch.set_num_threads(3)
    try:
        train(model=module)
        assert (seen, torch.get_num_threads()) == ({1}, 3)
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"model": "plain"}, "FILE.py:NAME"),
        ({"model": f"{MODULES}:absent"}, "It defines: plain, noisy"),
        ({"model": lambda: None}, r"takes \(features, outputs\)"),
        ({"model": lambda features, outputs: 3}, "It returned a int"),
        ({"model": nn.Linear(63, 10)}, "fails on a batch"),
        ({"model": nn.Linear(64, 9)}, "Give its last layer"),
        ({"model": nn.Linear(64, 10).double()}, "float32"),
        ({"model": nn.Identity()}, "0 trainable"),
        ({"model": nn.utils.parametrizations.spectral_norm(nn.Linear(64, 10))}, "changes the model's buffer"),
        ({"model": noisy, "batch_size": 1}, "fails on a batch of 1"),
        ({"model": noisy, "method": "auto", "epochs": None}, "Add --batch-size"),
        ({"problem": "quadratic", "data": None, "test": None}, "needs a loss and data"),
        ({"intercept": True}, "linear model"),
        ({"non_convex": False}, "Leave out --no-non-convex"),
        ({"target_error": 0.1}, "non-convex"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_models_are_refused(options, phrase):
    with pytest.raises(InputError, match=phrase):
        train(**options)


def test_bad_costs_are_refused():
    def cost(data=TRAIN, loss=cross_entropy, module=None):
        return torch_cost(module or nn.Linear(64, 10), loss, data, rows=1200, nodes=2)

    for make, phrase in [
        (lambda: [cost(torch.utils.data.DataLoader([1]))], "no DataLoader"),
        (lambda: [cost((X[:5], Y[:4]))], "one target for each row"),
        (lambda: [cost(loss=nn.CrossEntropyLoss(reduction="none"))] * 2, "the mean over the batch"),
        (lambda: [cost(), cost(module=nn.Sequential(nn.Linear(64, 10)))], "the models differ"),
        (lambda: [cost(), dsg_mpi.data_cost("ridge", X, Y, rows=2000, nodes=2)], "Give every node one"),
    ]:
        with pytest.raises(InputError, match=phrase):
            dsg_mpi.simulate(make(), "path", batch_size=8)


def test_only_a_model_needs_pytorch(tmp_path):
    np.savez(tmp_path / "digits.npz", X=TRAIN[0], y=TRAIN[1])
    program = f"""
import sys
sys.modules["torch"] = None
from dsg_mpi import *
run(problem="softmax", data="digits.npz", nodes=2, engine="local", batch_size=50, epochs=1, non_convex=True)
from dsg_mpi.app.cli.main import main
sys.argv[1:] = "run --engine local --problem softmax --data digits.npz --model {MODULES}:plain".split()
sys.exit(main())
"""
    assert_refused(execute([PYTHON, "-c", program], cwd=tmp_path), "needs PyTorch", "pip install torch")
