"""The interface through which a method reaches one node's cost and its neighbours."""

from collections.abc import Callable
from enum import Enum
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias

from dsg_mpi.core.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from dsg_mpi.core.forms import Form

# The same method code runs as one node (MPI) or as all n at once (the local engine):
#
#                    MPI               local engine
#   Vector           (d,)              (n, d)
#   Scalar           float             (n, 1), or a float shared by all nodes
#   on each link     (degree, d or 1)  (links, d or 1)
#
# So a method never branches on a Scalar or sums over an axis itself: it calls the node's helpers.
Vector: TypeAlias = Floats
Scalar: TypeAlias = Any
# A function from values on links to a value on links, which treats each link independently. The local engine may apply
# it to a few links at a time, so everything that differs between links must be one of its arguments.
Rule: TypeAlias = Callable[..., Floats]


class OnLinks(NamedTuple):
    """One exchanged value on each incoming link. Use NumPy's functions on these."""

    mine: Floats  # this node's value, as the neighbour received it
    theirs: Floats  # the neighbour's value


class Random(Protocol):
    """Seeded random numbers, which are the same on both engines and after a resume.

    Each call returns one number, or `size` numbers, so `size=node.dimension` gives a Vector. All nodes must make the
    same calls, just as they must make the same rounds.
    """

    def uniform(self, size: int | None = None) -> Any:
        """Draw uniformly from the interval from 0 to 1."""

    def normal(self, size: int | None = None) -> Any:
        """Draw from the standard normal distribution."""

    def integers(self, high: int, size: int | None = None) -> Any:
        """Draw whole numbers uniformly from 0 to high − 1."""


class SideMessages(NamedTuple):
    """The side messages that were exchanged in one round, with one row per link that carried them."""

    links: Ints  # the positions of those links among the incoming links
    mine: Floats
    theirs: Floats


class Node(Protocol):
    """A method's only access to its cost and its neighbours. It counts gradients, rounds and bytes.

    The same method code runs as one node under MPI, and as all n nodes at once in the local engine. A Vector then has
    shape (d,) or (n, d), and a Scalar is a float or has shape (n, 1). So a method must not branch on a Scalar or sum
    over an axis itself. It calls the helpers below, such as `where` and `dot`.

    Attributes
    ----------
    dimension : int
        The length d of a Vector.
    index : Scalar
        This node's number, from 0.
    random : Random
        This node's own random numbers: `uniform(size)`, `normal(size)` and `integers(high, size)`.
    shared_random : Random
        Random numbers that are the same at all nodes. They are plain numbers, so `if` may test them.
    begun : int
        The iteration at which `init` is called. It is 0, unless the method restarts after nodes have left or joined.
    has_prox : bool
        Whether the problem has regularizers r_i. It is the same at all nodes, so `if` may test it.
    degree : Scalar
        The number of outgoing links that are up for the next round.
    weights : ndarray
        The weight w_ij of each incoming link in the last round, or 0 where nothing arrived. Before the first round, it
        holds the entries of W.

    Examples
    --------
    Gradient descent that limits the length of each gradient to 1:

    >>> import dsg_mpi
    >>> class Clipped(dsg_mpi.Method):
    ...     name = "clipped"
    ...     def init(self, node, x):
    ...         return dsg_mpi.State(x, sigma=10.0)
    ...     def step(self, node, state):
    ...         g = node.gradient(state.x)
    ...         (mean,) = node.mix(state.x)
    ...         state.x = mean - g / node.maximum(node.norm(g), 1.0) / state.sigma
    >>> costs = [dsg_mpi.quadratic_cost([[1]], [b]) for b in (2, 4)]
    >>> dsg_mpi.simulate(costs, "path", method=Clipped, iterations=200, tol=0).solution.round(3).tolist()
    [3.0]
    """

    dimension: int
    index: Scalar
    random: Random
    shared_random: Random
    begun: int
    has_prox: bool
    degree: Scalar
    weights: Floats

    def gradient(self, x: Vector) -> Vector:
        """Evaluate the gradient of this node's cost.

        Parameters
        ----------
        x : Vector
            The point.

        Returns
        -------
        Vector
            ∇f_i(x) in a new array. With --batch-size, it is an estimate from the node's next batch.
        """

    def prox(self, x: Vector, step: Scalar) -> Vector:
        """Apply the proximal operator of this node's regularizer. A method that calls it declares `proximal = True`.

        Parameters
        ----------
        x : Vector
            The point.
        step : Scalar
            The step length.

        Returns
        -------
        Vector
            argmin r_i(v) + ‖v − x‖²/(2 · step), which is x itself if the problem has no regularizers.
        """

    def curvature(self, form: "Form", x: Vector, earlier: Vector | None) -> Floats:
        """Measure the Hessian of this node's cost. Any gradients that this takes are counted.

        Parameters
        ----------
        form : Form
            How the matrix is stored, such as in full or as its diagonal.
        x : Vector
            The point.
        earlier : Vector or None
            The Hessian is smoothed over about the distance from this point to x. None means any distance.

        Returns
        -------
        ndarray
            The flattened matrix, with one row per node of this process on both engines.
        """

    def mix(self, *values: Any) -> tuple[Any, ...]:
        """Make one round, and return the weighted averages of the node's and its neighbours' values.

        Parameters
        ----------
        *values : Vector or Scalar
            They travel in one message. A vector of another length, such as x[..., :3], may be sent too.

        Returns
        -------
        tuple
            Σ_j w_ij v_j for each value, in that value's shape.
        """

    def exchange(self, *values: Any) -> tuple[OnLinks, ...]:
        """Make one round, and return the values on each link, for updates that treat links separately.

        Parameters
        ----------
        *values : Vector or Scalar
            As for `mix`.

        Returns
        -------
        tuple of OnLinks
            A pair (mine, theirs) for each value, with one row per incoming link. Where nothing arrived, `theirs` is the
            last value that did. The next round overwrites these arrays.
        """

    def send(self, *values: Any) -> None:
        """Begin a round. Compute while the messages travel, then call `mixed` or `disagreement`.

        Parameters
        ----------
        *values : Vector or Scalar
            As for `mix`.
        """

    def mixed(self) -> tuple[Any, ...]:
        """End the round that `send` began.

        Returns
        -------
        tuple
            What `mix` returns.
        """

    def disagreement(self) -> Vector:
        """End a round in which `send` sent one Vector v.

        Returns
        -------
        Vector
            Σ_j w_ij (v_i − v_j). That equals v − Wv, but is exactly 0 at consensus, so a sum of these does not drift.
        """

    def enclose(self, parcel: Floats, links: Bools) -> Callable[[], SideMessages]:
        """Send a side message, which is a row of any length, along with the next round.

        The graph must be undirected, and messages must not get lost.

        Parameters
        ----------
        parcel : ndarray
            The side message, with one row per node of this process.
        links : ndarray of bool
            The incoming links to use, if they are up. Both ends of a link must mark it alike.

        Returns
        -------
        callable
            Call it after the round to get `(links, mine, theirs)`, with one row per link that was used.
        """

    def minimize(self, linear: Vector, pull: Scalar, centre: Vector) -> Vector:
        """Minimize this node's cost plus a linear and a quadratic term. The regularizer is left out.

        Parameters
        ----------
        linear : Vector
            The coefficients of the linear term.
        pull : Scalar
            The weight of the quadratic term.
        centre : Vector
            The centre of the quadratic term.

        Returns
        -------
        Vector
            argmin f_i(x) + linearᵀx + (pull/2)‖x − centre‖².
        """

    def sum_links(self, terms: Floats | Rule, *arguments: Any) -> Vector:
        """Add up one vector per incoming link.

        Parameters
        ----------
        terms : ndarray or callable
            One row per link, or a function that computes those rows and treats each link independently.
        *arguments : ndarray or OnLinks
            The function's arguments. They must include everything that differs between links.

        Returns
        -------
        Vector
            The sum over this node's incoming links.
        """

    def total_links(self, terms: Floats | Rule, *arguments: Any) -> Scalar:
        """Add up one number per incoming link.

        Parameters
        ----------
        terms, *arguments
            As for `sum_links`, with a single column.

        Returns
        -------
        Scalar
            The sum over this node's incoming links.
        """

    def pull(self, value: OnLinks, weights: Floats | Rule, *arguments: Any) -> Vector:
        """Add up the weighted differences between the neighbours' values and this node's.

        Parameters
        ----------
        value : OnLinks
            An exchanged Vector v on which the nodes come to agree.
        weights, *arguments
            The factors c_ij, given like the terms of `sum_links`.

        Returns
        -------
        Vector
            Σ_j c_ij (v_j − v_i). It is exactly 0 at consensus, so with a symmetric c, sums over nodes do not drift.
        """

    def median_links(self, terms: Floats, own: Any = None) -> Any:
        """Take the median, entry by entry, over the links that delivered in the last round.

        Parameters
        ----------
        terms : ndarray
            One row per incoming link.
        own : Vector or Scalar, optional
            This node's own value, to include in the median.

        Returns
        -------
        Vector or Scalar
            The median, or 0 if there are no values.
        """

    def average(self, value: Vector) -> Vector:
        """Average over all nodes, through a server. Only a method that declares `centralized = True` may call it.

        Parameters
        ----------
        value : Vector
            This node's value.

        Returns
        -------
        Vector
            The mean of all nodes' values.
        """

    def dot(self, a: Vector, b: Vector) -> Scalar:
        """Return the inner product of the Vectors `a` and `b`, as a Scalar."""

    def norm(self, a: Vector) -> Scalar:
        """Return the Euclidean norm of the Vector `a`, as a Scalar."""

    def ratio(self, top: Scalar, bottom: Scalar, otherwise: Scalar) -> Scalar:
        """Divide safely. Under MPI, a plain `/` raises an error when it divides by 0.

        Parameters
        ----------
        top, bottom : Scalar
            The numerator and the denominator.
        otherwise : Scalar
            The result where `bottom` is 0.

        Returns
        -------
        Scalar
            top / bottom, or `otherwise`.
        """

    def where(self, condition: Scalar, then: Any, otherwise: Any) -> Any:
        """Choose between two values, node by node.

        Parameters
        ----------
        condition : Scalar
            A comparison of Scalars. Join conditions with `&` and `|`.
        then, otherwise : Scalar or Vector
            The results where the condition is true, and where it is false.

        Returns
        -------
        Scalar or Vector
            The chosen value.
        """

    def maximum(self, a: Scalar, b: Scalar) -> Scalar:
        """Return the larger of the Scalars `a` and `b`, or NaN if either is NaN."""

    def minimum(self, a: Scalar, b: Scalar) -> Scalar:
        """Return the smaller of the Scalars `a` and `b`, or NaN if either is NaN."""

    def clip(self, value: Scalar, low: Scalar, high: Scalar) -> Scalar:
        """Return the Scalar `value`, limited to the interval from `low` to `high`."""

    def sqrt(self, value: Scalar) -> Scalar:
        """Return the square root of the Scalar `value`, or NaN if it is negative."""

    def log(self, value: Scalar) -> Scalar:
        """Return the natural logarithm of the Scalar `value`, which is −inf at 0."""

    def exp(self, value: Scalar) -> Scalar:
        """Return the exponential of the Scalar `value`, which is inf on overflow."""


def weighted_difference(weights: Floats, value: OnLinks) -> Floats:
    """Return w_ij (v_j − v_i) on each incoming link."""
    return weights * (value.theirs - value.mine)


class Condition(Enum):
    """A way in which a network can differ from a fixed, symmetric and lossless one.

    A method lists conditions in its `tolerates` and `refuses`. Each member's value is its name in messages.

    Attributes
    ----------
    CHANGING_LINKS
        Links go down and come back, and both ends know when.
    PACKET_LOSS
        A message can be lost without its sender knowing.
    COMPRESSION
        Vectors are compressed before they are sent.
    DIRECTED
        Links may be one-way.
    ASYNCHRONY
        Nodes update without waiting for their neighbours.

    Examples
    --------
    >>> import dsg_mpi
    >>> dsg_mpi.Condition.PACKET_LOSS.value
    'packet loss'
    """

    CHANGING_LINKS = "links that come and go"
    PACKET_LOSS = "packet loss"
    COMPRESSION = "compressed messages"
    DIRECTED = "a directed graph"
    ASYNCHRONY = "asynchrony"


# Under these conditions a node cannot assume that a neighbour got its message in that round. Few methods allow for it.
UNRELIABLE = frozenset({Condition.DIRECTED, Condition.ASYNCHRONY, Condition.PACKET_LOSS})
