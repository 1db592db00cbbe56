"""All that a method may know and do: one node's view of its cost and its neighbours."""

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
# A function from values on links to a value on links, which treats each link apart. The local engine may apply it
# to a few links at a time, so all that differs from link to link must come in through its arguments.
Rule: TypeAlias = Callable[..., Floats]


class OnLinks(NamedTuple):
    """One exchanged value on each incoming link. Use NumPy's functions on these."""

    mine: Floats  # this node's value, as the neighbour received it
    theirs: Floats  # the neighbour's value


class Random(Protocol):
    """Seeded random numbers, the same on both engines and after a resume.

    Each call gives one number; or so many, where `size=node.dimension` makes a Vector.
    All nodes must make the same calls, as they must make the same rounds.
    """

    def uniform(self, size: int | None = None) -> Any:
        """From 0 to 1."""

    def normal(self, size: int | None = None) -> Any: ...

    def integers(self, high: int, size: int | None = None) -> Any:
        """From 0 to high − 1."""


class SideMessages(NamedTuple):
    """The parcels that crossed in one round, with a row for each link that they crossed."""

    links: Ints  # among the incoming links
    mine: Floats
    theirs: Floats


class Node(Protocol):
    """A method's only access to the world. Its gradients, rounds and bytes are counted here."""

    dimension: int
    index: Scalar  # this node's number, from 0
    random: Random  # this node's own stream
    shared_random: Random  # one that is the same at all nodes. Its numbers are plain, so `if` may test them
    begun: int  # the iteration at which `init` is called: 0, or later when survivors start afresh
    has_prox: bool  # whether the problem has terms r_i. It is the same at all nodes, so `if` may test it
    degree: Scalar  # outgoing links that are up for the next round
    weights: Floats  # w_ij on each incoming link in the last round, 0 where nothing arrived; at first, W's own

    def gradient(self, x: Vector) -> Vector:
        """Return ∇f_i(x) in a new array; with --batch-size, an estimate of it from the node's next batch."""

    def prox(self, x: Vector, step: Scalar) -> Vector:
        """Return argmin r_i(v) + ‖v − x‖²/(2 · step), which is x itself where the problem has no r_i.

        A method that uses it declares `proximal = True`.
        """

    def curvature(self, form: "Form", x: Vector, earlier: Vector | None) -> Floats:
        """Return the Hessian of f_i in this form, smoothed over about the distance from `earlier` to x.

        It has one row for each node here, on both engines. Any gradients that it takes are counted.
        """

    def mix(self, *values: Any) -> tuple[Any, ...]:
        """One round: send Vectors and Scalars in one message, and return Σ_j w_ij v_j for each.

        A vector of another length, such as x[..., :3], may be sent too. Each result has its value's shape.
        """

    def exchange(self, *values: Any) -> tuple[OnLinks, ...]:
        """One round, like `mix`, for updates that treat each link apart.

        The result is a view of buffers that the next round overwrites. Where nothing arrived,
        `theirs` is the last value that did.
        """

    def send(self, *values: Any) -> None:
        """Begin a round. Compute while the messages travel, then call `mixed` or `disagreement`."""

    def mixed(self) -> tuple[Any, ...]:
        """End the round, as `mix` does."""

    def disagreement(self) -> Vector:
        """End a round that sent one Vector, and return Σ_j w_ij (v_i − v_j).

        That is v − Wv, but exactly 0 at consensus, so a sum of these does not drift.
        """

    def enclose(self, parcel: Floats, links: Bools) -> Callable[[], SideMessages]:
        """Send a row of any length with the next round, over those of the marked links that are up.

        Both ends of a link must mark it alike, and messages must not get lost. Call the result after the round.
        """

    def minimize(self, linear: Vector, pull: Scalar, centre: Vector) -> Vector:
        """Return argmin f_i(x) + linearᵀx + (pull/2)‖x − centre‖². It leaves r_i out."""

    def sum_links(self, terms: Floats | Rule, *arguments: Any) -> Vector:
        """Add up a vector given on each incoming link: `terms`, or with arguments, `terms(*arguments)`."""

    def total_links(self, terms: Floats | Rule, *arguments: Any) -> Scalar:
        """The same for a number."""

    def pull(self, value: OnLinks, weights: Floats | Rule, *arguments: Any) -> Vector:
        """Σ_j c_ij (v_j − v_i), for a Vector on which the nodes come to agree. c is given as `sum_links`'s terms are.

        It is exactly 0 at consensus, so with a symmetric c, sums over nodes do not drift.
        """

    def median_links(self, terms: Floats, own: Any = None) -> Any:
        """The median, entry by entry, over the links that delivered in the last round, and over `own` if given."""

    def average(self, value: Vector) -> Vector:
        """The mean over all nodes, through a server. Only for methods declared `centralized`."""

    def dot(self, a: Vector, b: Vector) -> Scalar: ...

    def norm(self, a: Vector) -> Scalar: ...

    def ratio(self, top: Scalar, bottom: Scalar, otherwise: Scalar) -> Scalar:
        """top / bottom, or `otherwise` where bottom is 0. Plain `/` raises there under MPI."""

    def where(self, condition: Scalar, then: Any, otherwise: Any) -> Any:
        """Choose, node by node, between two Scalars or two Vectors. Join conditions by & and |."""

    def maximum(self, a: Scalar, b: Scalar) -> Scalar: ...

    def minimum(self, a: Scalar, b: Scalar) -> Scalar: ...

    def clip(self, value: Scalar, low: Scalar, high: Scalar) -> Scalar: ...

    def sqrt(self, value: Scalar) -> Scalar: ...

    def log(self, value: Scalar) -> Scalar:
        """The natural logarithm; −inf at 0."""

    def exp(self, value: Scalar) -> Scalar:
        """The exponential; inf on overflow."""


def weighted_difference(weights: Floats, value: OnLinks) -> Floats:
    return weights * (value.theirs - value.mine)


class Condition(Enum):
    """A way in which a network can differ from the paper's fixed, symmetric, lossless one."""

    CHANGING_LINKS = "links that come and go"
    PACKET_LOSS = "packet loss"
    COMPRESSION = "compressed messages"
    DIRECTED = "a directed graph"
    ASYNCHRONY = "asynchrony"


# Under these a message can fail to arrive in its round without its sender knowing, which few methods can bear.
UNRELIABLE = frozenset({Condition.DIRECTED, Condition.ASYNCHRONY, Condition.PACKET_LOSS})
