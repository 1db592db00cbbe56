"""The public classes for an experiment's results.

Every rank imports this module, so the code that stores and shows results is imported only when it is used.
"""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError, warn_user
from dsg_mpi.results.records import HISTORY_COLUMNS, ExperimentRecord, RunRecord, RunsByMethod, XScale, has_ended

if TYPE_CHECKING:
    import pandas as pd
    import torch
    from matplotlib.axes import Axes

    from dsg_mpi.core.options.types import Data, File, Model, ReadingOptions
    from dsg_mpi.inputs.data.shard import Schema


# The decorator keeps this class frozen too. The fields and their comparison are inherited.
@dataclass(frozen=True, repr=False, eq=False)
class Result(RunRecord):
    """The result of one method's run.

    Under a launcher, only rank 0 has `iterates`, `history`, `node_steps`, `timing` and `traffic.links`.

    Attributes
    ----------
    method : str
        The method's name, with any settings that it was given, as in "nids@step=0.5/L".
    status : str
        How the run ended, such as "converged", "max_iterations", "stalled", "stopped", "diverged" or "interrupted".
        From `load`, it may also be "running", or "unfinished" after a kill. Such a result has the history and its
        latest figures, but its `solution` is NaN, and of its traffic only the bytes are known.
    iterations, rounds : int
        The iterations and the communication rounds that were made.
    gradients : float
        The mean number of gradient evaluations per node.
    relative_error : float or None
        The nodes' mean distance from `optimum`, divided by its norm unless that is 0. None without an optimum.
    consensus_error : float or None
        The nodes' mean distance from their own mean, on the same scale.
    objective : float or None
        The sum of the costs and their penalties at `solution`.
    solution : ndarray of shape (d,)
        The nodes' mean, keeping the exact zeros that a prox has made.
    iterations_to_target, rounds_to_target : int or None
        When the error first reached `target_error`.
    loop_seconds : float
        The time that the iterations took.
    step_range : tuple of (float or None)
        The least and the largest step over the nodes, at the end.
    exact : bool
        Whether the method stays exact on this network.
    parameters : dict of str to float
        The values of the method's own parameters.
    constants : dict of str to float
        The global constants that the method asked for, such as "lipschitz".
    advice : str or None
        What to know about the outcome, or what to change.
    signal : int or None
        The signal that interrupted the run.
    traffic : Traffic
        Totals over all nodes: `messages`, `bytes`, `observer_calls` and `observer_bytes`. Its `links` has a row
        (from, to, messages, bytes, delivered) for each one-way link.
    gradient_norm : float or None
        The norm of the summed gradients at `solution`, plus the last subgradients of any regularizers.
    violation : float or None
        The most by which `solution` breaks a constraint, if the problem may have constraints.
    worst_error : float or None
        The largest distance of any node from `optimum`, on the scale of `relative_error`. None with shared resources.
    test : dict or None
        The "accuracy" or "rmse" of `solution` on the held-out rows, and the number of those "rows". "nodes" lists the
        score of each node's own model on the same rows, with None for a node that is down; "worst" and "mean" are
        taken over that list.
    rows : int or None
        With batches, how many rows all nodes together have read for their gradients.
    epochs : float or None
        The same amount, in passes over all rows.
    tracking : dict or None
        With `change_every`: the number of "samples", the mean "error" at the ends of the later half of them, and the
        dynamic "regret" over all of them.
    survivors : list of str or None
        If nodes may die or join, the labels of those that ran to the end.
    changes : list of dict or None
        Each death or arrival, with its "node", "event", "iteration", "rounds" and "seconds".
    parts : list of dict or None
        If nodes may die or join, the result of each connected part of the final network.
    allocation : dict of int to ndarray, or None
        With shared resources, each node's variables by the node's number. Under a launcher, a rank other than 0
        gets only its own.
    module_state : dict of str to ndarray, or None
        A PyTorch model's `state_dict` at `solution`.
    module_probe : list of float or None
        That model's outputs for made-up inputs, by which `predict` recognizes it.
    label_scaling : list of float or None
        [centre, scale], if that model has learnt (label − centre) / scale.
    scaling_folded : bool
        Whether the last layer in `module_state` undoes that scaling, so that outputs are in the labels' own units.
    iterates : ndarray of shape (n, d), or None
        Each node's last iterate.
    history : dict of str to ndarray
        The recorded columns, such as "iteration", "rounds" and "relative_error".
    node_steps : ndarray of shape (nodes traced, samples), or None
        The steps that single nodes took.
    node_steps_stride : int
        The iterations between two samples of `node_steps`.
    timing : dict of str to ndarray, or None
        Each node's seconds in the iterations, divided into "compute" and "wait". None on the local engine, which
        computes all nodes together.

    Examples
    --------
    >>> import dsg_mpi
    >>> result = dsg_mpi.run(nodes=4, method="nids", engine="local", progress="off")["nids"]
    >>> result.status, result.iterates.shape
    ('converged', (4, 10))
    """

    @property
    def optimum(self) -> Floats | None:
        """The point that errors are measured against.

        Returns
        -------
        ndarray of shape (d,), or None
            None if there is no reference optimum, or if the network was split, when each of `parts` has its own.

        Examples
        --------
        >>> import dsg_mpi
        >>> result = dsg_mpi.run(nodes=4, method="nids", engine="local", progress="off")["nids"]
        >>> bool(abs(result.solution - result.optimum).max() < 1e-3)
        True
        """
        if self.parts:
            return self.parts[0]["optimum"] if len(self.parts) == 1 else None
        return self._context.optimum

    @property
    def prices(self) -> Floats:
        """What one more unit on the right side of each shared constraint would save.

        Returns
        -------
        ndarray
            One price per shared constraint, with the equalities first.

        Examples
        --------
        Two plants with the cost x²/2 must make 4 units together. One more unit would cost 2.

        >>> import dsg_mpi
        >>> plant = dsg_mpi.Participant(linear=[0.0], quadratic=1.0, shared_equal=([[1.0]], 2.0))
        >>> dsg_mpi.simulate([plant, plant], "path").prices.round(3).tolist()
        [-2.0]
        """
        self._require_ended()
        if self.allocation is None:
            raise InputError("this problem has no shared resources, and so no prices. Use `solution`.")
        return self.solution

    @property
    def coefficients(self) -> dict[str, Any]:
        """Each feature's coefficient in the data's own units.

        Returns
        -------
        dict
            The coefficients by their features' names. For softmax, one such dictionary for each class.

        Examples
        --------
        >>> import dsg_mpi
        >>> X, y = [[1.0], [2.0], [3.0], [4.0]], [2.0, 4.0, 6.0, 8.0]
        >>> options = dict(problem="ridge", data=(X, y), l2=0, nodes=2, engine="local", progress="off")
        >>> result = dsg_mpi.run(method="auto", **options)["auto"]
        >>> round(max(result.coefficients.values()), 3)
        2.0
        """
        from dsg_mpi.results.coefficients import named_coefficients

        if self._context.about["experiment"].get("model"):
            raise InputError("a PyTorch model has no coefficient for each feature. Use `state_dict()`.")
        return named_coefficients(self._schema(), self.solution)

    def state_dict(self) -> "dict[str, torch.Tensor]":
        """Return the trained weights of a PyTorch model.

        Returns
        -------
        dict of str to torch.Tensor
            What `module.load_state_dict` takes.

        Warns
        -----
        UserWarning
            If the labels were standardized, and the last layer cannot undo that. See `label_scaling`.

        Examples
        --------
        >>> import torch, dsg_mpi
        >>> X, y = [[1.0], [2.0], [3.0], [4.0]], [2.0, 4.0, 6.0, 8.0]
        >>> options = dict(problem="ridge", data=(X, y), standardize=True, nodes=2, engine="local", progress="off")
        >>> results = dsg_mpi.run(model=torch.nn.Linear, method="dsgd", step=0.1, batch_size=2, epochs=5, **options)
        >>> torch.nn.Linear(1, 1).load_state_dict(results["dsgd"].state_dict())
        <All keys matched successfully>
        """
        self._require_one_answer()
        if self.module_state is None:
            cause = "diverged" if self.status == "diverged" else "trained no PyTorch model"
            raise InputError(f"{self.method} {cause}, so it has no weights to load. Use another run.")
        from dsg_mpi.problems.models.flat import tensors

        if self.label_scaling and not self.scaling_folded:
            centre, scale = self.label_scaling
            warn_user(
                f"a module with these weights predicts (label − {centre:.9g}) / {scale:.9g}, and its last layer cannot "
                "undo that exactly. Use `predict`, or centre + scale * output with `centre, scale = label_scaling`."
            )
        return tensors(self.module_state)

    def predict(
        self, rows: "Data", *, model: "Model | None" = None, **reading: "Unpack[ReadingOptions]"
    ) -> np.ndarray[Any, Any]:
        """Apply the fitted model to new rows.

        Parameters
        ----------
        rows : str, path, data frame or array
            Rows with the same columns as the training data.
        model : callable or str, optional
            The code that builds the PyTorch model. By default, the code that the run was given.
        **reading
            Options for reading a file, as in `run`.

        Returns
        -------
        ndarray
            One prediction per row, in the data's own labels or units.

        Examples
        --------
        >>> import dsg_mpi
        >>> X, y = [[1.0], [2.0], [3.0], [4.0]], [2.0, 4.0, 6.0, 8.0]
        >>> options = dict(problem="ridge", data=(X, y), l2=0, nodes=2, engine="local", progress="off")
        >>> result = dsg_mpi.run(method="auto", **options)["auto"]
        >>> result.predict([[5.0]]).round(2).tolist()
        [10.0]
        """
        from dsg_mpi.results.prediction import predict

        experiment = self._context.about["experiment"]
        maker = self._context.maker if model is None else model
        if maker is None:
            maker = experiment.get("model")
        return predict(self._schema(), self, rows, reading, maker, seed=experiment.get("seed") or 0)

    def _require_ended(self) -> None:
        if not has_ended(self):
            raise InputError(f"{self.method} has not ended, so it has no solution yet. Wait for it, or resume it.")

    def _require_one_answer(self) -> None:
        self._require_ended()
        if self.parts and len(self.parts) > 1:
            raise InputError(
                f"{self.method} ended on a split network, so it has no one model. Each of its `parts` has a `solution`."
            )

    def _schema(self) -> "Schema":
        """Return how the data was encoded. Raise if this run has no single fitted model."""
        from dsg_mpi.results.prediction import require_model

        self._require_one_answer()
        return require_model(self._context.model, self._context.about)

    def history_frame(self) -> "pd.DataFrame":
        """Return the history as a pandas frame.

        Returns
        -------
        pandas.DataFrame
            A row for each recorded iteration, with the columns of `history`.

        Examples
        --------
        >>> import dsg_mpi
        >>> result = dsg_mpi.run(nodes=4, method="nids", engine="local", progress="off")["nids"]
        >>> list(result.history_frame().columns[:2])
        ['iteration', 'rounds']
        """
        return self._as_results().history_frame().drop(columns="method")

    def plot(
        self, ax: "Axes | None" = None, x: str = "rounds", y: str | None = None, x_scale: XScale = "auto"
    ) -> "Axes":
        """Draw a column of the history.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new pyplot figure.
        x : {"rounds", "iterations", "gradients", "epochs", "bytes", "time"}, default "rounds"
            What to draw against.
        y : str, optional
            A column of the history, such as "consensus_error" or a measure. By default, the error.
        x_scale : {"auto", "linear", "log"}, default "auto"
            The scale of the curves' x axis. "auto" is linear, unless one curve would be too short to read.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import dsg_mpi
        >>> result = dsg_mpi.run(nodes=4, method="nids", engine="local", progress="off")["nids"]
        >>> result.plot(x="iterations").get_ylabel()
        'relative error'
        """
        return self._as_results().plot(ax, x, y, x_scale)

    def _as_results(self) -> "Results":
        """Return results that hold only this run."""
        return Results(self._context.about, [self], optimum=self.optimum, model=self._context.model)

    def __repr__(self) -> str:
        return repr(self._as_results())

    def _repr_html_(self) -> str:
        return self._as_results()._repr_html_()


class Results(RunsByMethod[Result]):
    """The results of an experiment: a mapping from each method's name to its `Result`, in the order given.

    The settings may be left off the name of a method that ran only once. Under a launcher, only rank 0 has
    `labels`, `edges` and `positions`.

    Attributes
    ----------
    about : dict
        All of summary.json but its runs: the options, the network, the version and the notes.
    runs : list of Result
        The same results as a list.
    labels : list of str
        The nodes' labels.
    edges : ndarray of shape (links, 2)
        Each link as (from, to). A two-way link is listed once.
    positions : ndarray or None
        The nodes' coordinates, if the graph has any.
    optimum : ndarray of shape (d,), or None
        The point that errors are measured against.
    model : Schema or None
        How a data problem's rows were encoded.
    audit : Audit or None
        With `audit=True`, what the job's MPI calls showed: `passed`, `violations`, `notes` and `flows`.

    Examples
    --------
    >>> import dsg_mpi
    >>> results = dsg_mpi.run(nodes=4, method=["auto", "nids@step=1/L"], engine="local", progress="off")
    >>> list(results)
    ['auto', 'nids@step=1/L']
    >>> results["nids"].status
    'converged'
    """

    def _remember(self, maker: "Model") -> None:
        """Keep the value of `model=`, so that `predict` can build the PyTorch model again."""
        for run in self.runs:
            object.__setattr__(run, "_context", run._context._replace(maker=maker))

    def history_frame(self) -> "pd.DataFrame":
        """Return all methods' histories as one pandas frame.

        Returns
        -------
        pandas.DataFrame
            The column "method", and then the columns of each result's `history`.

        Examples
        --------
        >>> import dsg_mpi
        >>> results = dsg_mpi.run(nodes=4, method="nids", engine="local", progress="off")
        >>> set(results.history_frame()["method"])
        {'nids'}
        """
        try:
            import pandas as pd
        except ImportError:
            raise InputError(
                "a frame needs pandas. Run `pip install pandas`, or use the arrays in `history`."
            ) from None
        frames = [pd.DataFrame({"method": run.method, **run.history}) for run in self.runs if run.history]
        if not frames:
            return pd.DataFrame(columns=["method", *HISTORY_COLUMNS])
        return pd.concat(frames, ignore_index=True).astype(dict.fromkeys(["iteration", "rounds", "bytes"], "int64"))

    def plot(
        self, ax: "Axes | None" = None, x: str = "rounds", y: str | None = None, x_scale: XScale = "auto"
    ) -> "Axes":
        """Draw a column of the history, with a curve for each method.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new pyplot figure.
        x : {"rounds", "iterations", "gradients", "epochs", "bytes", "time"}, default "rounds"
            What to draw against.
        y : str, optional
            A column of the history, such as "consensus_error" or a measure. By default, the error.
        x_scale : {"auto", "linear", "log"}, default "auto"
            The scale of the curves' x axis. "auto" is linear, unless one curve would be too short to read.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import dsg_mpi
        >>> results = dsg_mpi.run(nodes=4, method="nids", engine="local", progress="off")
        >>> results.plot().get_xlabel()
        'communication rounds'
        """
        from dsg_mpi.results.report.convergence import plot_results

        return plot_results(self, ax, x, y, x_scale)

    def save(self, folder: "File", *, overwrite: bool = False) -> None:
        """Write the files that `out=` would have written, except checkpoints. Under a launcher, only rank 0 writes.

        Parameters
        ----------
        folder : str or path
            Where to write. It is created if need be.
        overwrite : bool, default False
            Replace earlier results in that folder.

        Examples
        --------
        >>> import tempfile, dsg_mpi
        >>> results = dsg_mpi.run(nodes=4, method="nids", engine="local", progress="off")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     results.save(folder)
        ...     list(dsg_mpi.load(folder))
        ['nids']
        """
        from dsg_mpi.results.store import save_results

        if self.labels:
            save_results(Path(folder), self, overwrite=overwrite)

    def report(self, folder: "File", *, x_scale: XScale = "auto") -> Path:
        """Write report.html and its figures, as `dsg-mpi report` does.

        Parameters
        ----------
        folder : str or path
            Where to write. The figures go into its sub-folder "figures", as PNG and PDF.
        x_scale : {"auto", "linear", "log"}, default "auto"
            The scale of the curves' x axis. "auto" is linear, unless one curve would be too short to read.

        Returns
        -------
        pathlib.Path
            The path of the page.

        Examples
        --------
        >>> import tempfile, dsg_mpi
        >>> results = dsg_mpi.run(nodes=4, method="nids", engine="local", progress="off")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     results.report(folder).name
        'report.html'
        """
        from dsg_mpi.results.report.page import write_report

        if self.labels:
            write_report(Path(folder), self, x_scale)
        return Path(folder, "report.html")

    def __repr__(self) -> str:
        from dsg_mpi.results.tables import plain_table, run_advice, run_table

        return "\n".join([plain_table(run_table(self)), *run_advice(self), *self._audit_findings()])

    def _repr_html_(self) -> str:
        from html import escape

        from dsg_mpi.results.tables import html_table, run_advice, run_table

        texts = [*run_advice(self), *self._audit_findings()]
        return html_table(run_table(self)) + "".join(f"<p>{escape(text)}</p>" for text in texts)

    def _audit_findings(self) -> list[str]:
        return self.audit.findings() if self.audit else []


def read_results(folder: Path, *, warn: bool = True) -> Results:
    """Return the results stored in a run's folder. `warn` says whether to warn of a history that is cut short."""
    from dsg_mpi.results.store import read_record

    return _as_public(read_record(folder, warn=warn))


def read_results_so_far(folder: Path) -> Results:
    """Return the same, with what has been stored of a method that is still running or was killed."""
    from dsg_mpi.results.store import read_so_far

    return _as_public(read_so_far(folder))


def _as_public(record: ExperimentRecord) -> Results:
    runs = [Result(**{each.name: getattr(run, each.name) for each in fields(run)}) for run in record.runs]
    return Results(
        record.about, runs, record.labels, record.edges, record.positions, record.optimum, record.model, record.audit
    )
