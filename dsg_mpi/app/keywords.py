"""The options as typed keywords, for editors and type checkers. A test checks that they match the declarations."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypedDict

from dsg_mpi.core.options.types import Data, File, LaunchOptions, Model, ReadingOptions

if TYPE_CHECKING:
    import networkx as nx
    from numpy.typing import ArrayLike

    from dsg_mpi.core.arrays import Floats
    from dsg_mpi.core.options.impairments import Impairments, LinkFault, NodeFault, Partition
    from dsg_mpi.methods.base import Method, MethodChoice

AnyMethod: TypeAlias = "str | Method[Any] | type[Method[Any]] | MethodChoice"
Measure: TypeAlias = "Literal['objective', 'objective-gap', 'gradient-norm'] | str | Callable[[Floats], float]"
Moments: TypeAlias = str | Sequence[str | tuple[str | int, int]] | Mapping[Any, int]  # nodes, each with an iteration
Progress: TypeAlias = Literal["auto", "bar", "lines", "off"]


class SharedOptions(TypedDict, total=False):
    """The keywords that `solve` and `simulate` share with `run`."""

    weights: Any  # a rule's name, a file, or a dense or sparse matrix
    start: "File | ArrayLike | None"  # (d,) or (n, d)
    optimum: "File | ArrayLike | None"
    l1: float
    group_l1: float
    groups: str | Sequence[str | int]
    bounds: str | tuple[float | None, float | None] | None
    constraint: Literal["simplex"] | str | None
    impairments: "Impairments | None"
    step: float | str | None
    safeguards: Literal["paper", "theory"] | str | tuple[float, float]
    lipschitz: float | None
    convexity: float | None
    seed: int
    iterations: int
    batch_size: int | None
    epochs: float | None
    change_every: int | None
    prediction: int | None
    tol: float
    target_error: float | None
    non_convex: bool | None
    reference: bool
    full_reference: bool
    observer: bool
    private: bool | None
    measure: "Measure | Sequence[Measure]"
    measure_every: int | None
    check_gradient: bool
    fuse: bool
    timeout: float
    crash: Moments
    join: Moments
    survive: bool


class SolveOptions(SharedOptions, total=False):
    """The keywords of `solve` and `simulate`, which run one method."""

    method: AnyMethod


class RunKeywords(SharedOptions, ReadingOptions, LaunchOptions, total=False):
    """Each flag of `dsg-mpi run`, with the same meaning and default."""

    method: "AnyMethod | Sequence[AnyMethod]"
    costs: Any  # one for each node, or a function of (rank, size) that returns a node's
    engine: Literal["mpi", "local"]

    nodes: int | None
    graph: "File | nx.Graph"
    graph_format: str | None
    link_columns: str | Sequence[str | int]
    largest_component: bool
    radius: float | None
    directed: bool
    undirected: bool
    graph_sequence: Sequence[File]
    graph_period: int

    problem: Literal["quadratic", "ridge", "logistic", "softmax", "huber", "dispatch"] | str
    model: Model | None
    dimension: int | None
    data: Data
    label: str | int | None
    positive: str | float | Sequence[str | float]
    test: "float | Data"
    l2: float
    free_intercept: bool
    huber_delta: float
    split: Literal["even", "sorted", "dirichlet"]
    split_by: str | int | None
    dirichlet_alpha: float
    standardize: bool | None
    intercept: bool | None
    drop: str | Sequence[str | int]
    categorical: str | Sequence[str | int]
    missing: Literal["drop", "mean"]

    audit: bool | None
    placement: Literal["auto", "graph", "rank"]
    checkpoint: bool
    checkpoint_every: int | None
    checkpoint_seconds: float | None

    link_failure: float
    burst: float | None
    partition: "Sequence[Partition | str]"
    sleep: float
    sleep_length: float | None
    packet_loss: float
    delay: float
    jitter: float
    bandwidth: float | None
    stall: float
    stall_time: float
    slow: float
    compress: str | None
    difference_coding: bool
    damping: float | None
    asynchronous: bool
    link: "Sequence[LinkFault]"
    node: "Sequence[NodeFault | str]"
    slow_node: "Sequence[NodeFault | str]"
