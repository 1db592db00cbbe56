"""`auto` for a coupled problem: ADMM on the prices, with restarts and a penalty that tunes itself.

The combination, and the rule for the penalty, are this project's, and unproved.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, cast

import numpy as np

from dsg_mpi.comm.network.base import NetworkNode
from dsg_mpi.core.arrays import Bools, Floats
from dsg_mpi.core.node import Condition, Node, OnLinks, Vector, weighted_difference
from dsg_mpi.methods.base import Method, State
from dsg_mpi.problems.coupled.cost import PriceCost, first_penalty

RELAXATION = 2.0
SHORTEST_WINDOW, WINDOW_SHARE = 8, 8  # a window lasts 1/8 of the run so far, or since the last change
GAIN, LARGEST_CHANGE = 0.5, 2.3  # the gain on the penalty's logarithm, and its largest change per window
POOLING = 0.1  # the weight of all resources' mean moves, which steadies a resource that hardly moves
ROUNDING = 1e-13
WORTHLESS = 1e-12  # A price counts as 0 if it changes the use of a resource by less than this share.
IDLE = 1e-3  # Where a resource is not used, rounding is judged against this share of its largest term.
# The penalty stays above these multiples of volume²/worth, for a resource with a price and for one without.
SOFTEST, SOFTEST_FREE = 1e-9, 1e-3
STIFFEST = 1e6  # The penalty times the price stays below this many volumes, or rounding would hide an imbalance.
ALONE = 1e-3  # In a network of one node, this share of the penalty takes the place of the links' stiffness.
FORGETTING = 0.02
MARGIN = 0.1  # Each node must meet this share of the tolerance, since the nodes' imbalances add up.


@dataclass(kw_only=True)
class PriceState(State):
    """x is the node's prices. Both ends of a link hold the same values for it, but for the sign of the flow."""

    allocation: Floats  # a row for each node here, padded with zeros
    quantity: Vector  # the largest term of each shared row that the node has heard of
    weighted_cost: Vector  # the largest product of such a term and its variable's cost
    penalty: Vector  # 0 until those sizes have crossed the network
    flow_moves: Vector  # how far flows and prices moved in the last window, averaged over the network
    price_moves: Vector
    volume: Vector  # the size of the flows nearby
    unrest: Floats  # the share by which the node's resources, or its marginal costs, fail to balance
    # On each link:
    stiffness: Floats  # c, which is 0 until the link opens
    price: Floats  # m
    flow: Floats  # y, toward this node
    anchor_price: Floats
    anchor_flow: Floats
    age: Floats  # updates since the anchor
    anchored_in: Floats  # the first iteration of the window in which the anchor was set
    iteration: int = 0
    window_start: int = 0
    window_end: int = SHORTEST_WINDOW
    changed_at: int = 0  # the iteration at which the participants last changed


class PriceAdmm(Method[PriceState]):
    """With D = Σ_j c_ij, a node answers the offer Σ_j (c_ij m_ij − y_ij)/D with prices λ and an allocation.

    Each link then forms   m̂ = (λ_i + λ_j)/2,   ŷ = y + c (λ_i − λ_j)/2,   reflects (m, y) through them, and
    draws the result toward its anchor by 1/(age + 1), as in Halpern's iteration. That damps the slow swings
    that linear costs cause. Each window restarts from (m̂, ŷ), with c moved toward ‖Δy‖/‖Δm‖ of the one before.
    Flows cancel in the sum over nodes, so the shared constraints hold wherever each node balances its own.
    """

    name = "auto"
    exact = True
    tolerates = frozenset({Condition.CHANGING_LINKS})
    needs_nonnegative_weights = True  # Its averages over neighbours assume this.
    refuses: ClassVar = {
        Condition.PACKET_LOSS: "both ends of a link must know what crossed it. Use --link-failure instead",
        Condition.COMPRESSION: "both ends of a link need exact prices. Leave out --compress",
        Condition.DIRECTED: "prices must cross each link both ways. Use an undirected graph",
        Condition.ASYNCHRONY: "both ends of a link must update it in the same round. Leave out --asynchronous",
    }

    def init(self, node: Node, x: Vector) -> PriceState:
        costs = _costs(node)
        allocation = np.zeros((len(costs), max(len(cost.program.c) for cost in costs)))
        for cost, row, prices in zip(costs, allocation, np.atleast_2d(x), strict=True):
            row[: len(cost.program.c)] = cost.first_response(prices)[1]
        links = len(node.weights)
        shapes = {
            **dict.fromkeys(["penalty", "flow_moves", "price_moves", "volume"], x.shape),
            **dict.fromkeys(["stiffness", "price", "flow", "anchor_price", "anchor_flow"], (links, node.dimension)),
            **dict.fromkeys(["age", "anchored_in"], (links, 1)),
        }
        zeros: dict[str, Any] = {name: np.zeros(shape) for name, shape in shapes.items()}
        return PriceState(
            x,
            _sigma(node, zeros["penalty"]),
            allocation=allocation,
            quantity=np.reshape([cost.quantity for cost in costs], x.shape),
            weighted_cost=np.reshape([cost.weighted_cost for cost in costs], x.shape),
            unrest=np.full((len(costs), 1), np.inf),
            **zeros,
        )

    def step(self, node: Node, state: PriceState) -> None:
        if state.iteration < cast(NetworkNode, node).view.diameter_bound:
            self.spread_sizes(node, state)
        else:
            self.iterate(node, state)

    def spread_sizes(self, node: Node, state: PriceState) -> None:
        """Pass the largest sizes on to the neighbours. A node needs them to tell which of its entries are round-off."""
        quantity, weighted_cost = node.exchange(state.quantity, state.weighted_cost)
        state.quantity = _raised(node, state.quantity, quantity)
        state.weighted_cost = _raised(node, state.weighted_cost, weighted_cost)
        _count_iteration(state)

    def iterate(self, node: Node, state: PriceState) -> None:
        """Make one ADMM iteration: solve the local problems, exchange prices, and update links and penalties."""
        if not state.penalty.all():
            state.penalty = np.where(
                state.penalty > 0, state.penalty, first_penalty(state.quantity, state.weighted_cost)
            )
        volume = self.respond(node, state)
        prices, penalty, *gossip = node.exchange(
            state.x, state.penalty, state.flow_moves, state.price_moves, state.volume
        )
        state.flow_moves, state.price_moves, nearby = (
            own + node.sum_links(weighted_difference, node.weights, heard)
            for own, heard in zip((state.flow_moves, state.price_moves, state.volume), gossip, strict=True)
        )
        state.volume = nearby + FORGETTING * (node.sum_links(abs(state.flow)) - nearby)
        self.note_disagreement(node, state, prices, volume)
        _count_iteration(state)
        self.update_links(node, state, prices, penalty)
        self.tune(node, state, penalty, volume)

    def respond(self, node: Node, state: PriceState) -> Vector:
        """Update the node's prices and allocation. Return how much of each resource it and nearby links handle."""
        network, costs = cast(NetworkNode, node), _costs(node)
        hold = ALONE * state.penalty * (network.view.size == 1)
        stiffness = node.sum_links(state.stiffness) + hold
        held = node.sum_links(state.stiffness * state.price) + hold * state.x
        offers = (held - node.sum_links(state.flow)) / stiffness
        prices, own_volume = np.array(state.x, ndmin=2), np.zeros((len(costs), node.dimension))
        allocation, unrest = state.allocation.copy(), np.full((len(costs), 1), np.inf)
        for i, (cost, offer, D) in enumerate(zip(costs, np.atleast_2d(offers), np.atleast_2d(stiffness), strict=True)):
            if D.all():
                p = allocation[i, : len(cost.program.c)]
                prices[i], p[:], unrest[i] = cost.respond(offer, D, p)
                own_volume[i] = cost.program.volume(p)
                network.gradients += 1
        volume = own_volume + state.volume
        noise = _noise(state, volume)
        imbalance = abs(stiffness * prices - held) - ROUNDING * abs(held) - noise
        state.unrest = np.fmax(unrest, np.fmax.reduce(imbalance.clip(0) / volume, axis=1, keepdims=True))
        # A price whose effect is below rounding error would keep changing, and the run would never stop.
        prices[(abs(stiffness * prices) < noise) & (stiffness > 0)] = 0
        state.x, state.allocation = prices.reshape(state.x.shape), allocation
        return volume.reshape(state.x.shape)

    def note_disagreement(self, node: Node, state: PriceState, prices: OnLinks, volume: Vector) -> None:
        """Raise `unrest` to the relative disagreement on prices. Each is judged by its own size, not the largest."""
        c = state.stiffness * (node.weights != 0)
        apart = node.sum_links(c * abs(prices.mine - prices.theirs)) - 10 * _noise(state, volume)
        share = np.atleast_2d(apart / node.sum_links(c * (abs(prices.mine) + abs(prices.theirs))))
        state.unrest = np.fmax(state.unrest, np.fmax.reduce(share, axis=1, keepdims=True))

    def update_links(self, node: Node, state: PriceState, prices: OnLinks, penalty: OnLinks) -> None:
        """Update each link's price and flow, and restart the link from a new anchor when a window begins."""
        c, up = state.stiffness, node.weights != 0
        mean = (prices.mine + prices.theirs) / 2
        flow = state.flow + c * (prices.mine - prices.theirs) / 2
        agreed = np.sqrt(penalty.mine) * np.sqrt(penalty.theirs)
        is_open = c[:, :1] > 0
        restart = up & (~is_open | (state.anchored_in != state.window_start))
        if restart.any():
            _note_moves(node, state, mean, flow, restart & is_open)
            state.stiffness = np.where(restart, agreed, c)
            state.anchor_price = np.where(restart, mean, state.anchor_price)
            state.anchor_flow = np.where(restart, flow, state.anchor_flow)
            state.anchored_in = np.where(restart, state.window_start, state.anchored_in)
        state.age = np.where(restart, 0.0, state.age + up)

        def moved(old: Floats, target: Floats, anchor: Floats) -> Floats:
            reflected = old + RELAXATION * (target - old)
            return np.where(up, anchor + (reflected - anchor) * (state.age / (state.age + 1)), old)

        state.price = moved(state.price, mean, state.anchor_price)
        state.flow = moved(state.flow, flow, state.anchor_flow)

    def tune(self, node: Node, state: PriceState, penalty: OnLinks, volume: Vector) -> None:
        """Average the penalty with the neighbours', and once per window move it to balance flows against prices."""
        pulls = np.where(node.weights != 0, node.weights * np.log(penalty.theirs / penalty.mine), 0.0)
        own = state.penalty * np.exp(node.sum_links(pulls))
        # By mid-window the measured moves have spread, and by its end the new penalties have evened out.
        if state.iteration == (state.window_start + state.window_end) // 2:
            flows, prices = (
                moves + POOLING * node.dot(moves, np.ones_like(moves)) / node.dimension
                for moves in (state.flow_moves, state.price_moves)
            )
            change = GAIN * np.nan_to_num(np.log(flows / prices) / 2)
            # Without these limits the penalty can run away, above all where a price or a flow stays at 0.
            worth = node.dot(abs(state.x), volume)
            softest = np.where(state.x == 0, SOFTEST_FREE, SOFTEST) * volume**2 / node.where(worth > 0, worth, np.inf)
            change = np.fmax(change, np.log(softest / own))
            change = np.fmin(change, np.log((STIFFEST * volume + state.quantity) / abs(own * state.x)))
            own = own * np.exp(np.clip(change, -LARGEST_CHANGE, LARGEST_CHANGE))
        state.penalty, state.sigma = own, _sigma(node, own)

    def is_settled(self, state: PriceState, tol: float) -> bool:
        return bool((state.unrest <= MARGIN * tol).all())

    def after_change(self, node: Node, state: PriceState) -> None:
        """Keep the prices and flows, but begin a new window, since the anchors belong to the old problem."""
        costs = _costs(node)
        state.quantity = np.fmax(state.quantity, np.reshape([cost.quantity for cost in costs], state.x.shape))
        weighted = np.reshape([cost.weighted_cost for cost in costs], state.x.shape)
        state.weighted_cost = np.fmax(state.weighted_cost, weighted)
        state.window_start = state.changed_at = state.iteration
        state.window_end = state.iteration + SHORTEST_WINDOW
        state.flow_moves = state.price_moves = np.zeros_like(state.x)
        state.unrest = np.full_like(state.unrest, np.inf)


def _costs(node: Node) -> list[PriceCost]:
    return cast(Any, node).oracle.costs


def _noise(state: PriceState, volume: Vector) -> Vector:
    """Return the amount of each resource that rounding alone could explain."""
    return WORTHLESS * (volume + IDLE * state.quantity)


def _count_iteration(state: PriceState) -> None:
    state.iteration += 1
    if state.iteration == state.window_end:
        state.window_start = state.iteration
        state.window_end += max(SHORTEST_WINDOW, (state.iteration - state.changed_at) // WINDOW_SHARE)
        state.flow_moves = state.price_moves = np.zeros_like(state.x)


def _raised(node: Node, own: Vector, heard: OnLinks) -> Vector:
    """Approximate the maximum of the node's and its neighbours' values, by a mean of the larger ones."""
    # Values that differ by rounding must count as equal, or the result would depend on the units.
    larger = np.where((heard.theirs > (1 + 1e-9) * heard.mine) & (node.weights != 0), heard.theirs, 0.0)
    return np.fmax(own, node.sum_links(larger**2) / node.sum_links(larger))


def _sigma(node: Node, penalty: Vector) -> Any:
    """Return the mean penalty. Reports show its inverse as the step: the price rise per unit that a node lacks."""
    mean = node.dot(penalty, np.ones_like(penalty)) / node.dimension
    return node.where(mean > 0, mean, math.inf)


def _note_moves(node: Node, state: PriceState, price: Floats, flow: Floats, links: Bools) -> None:
    """Add the moves of flows and prices since the anchor to the state's sums, in units of cost.

    Both sums get the same noise floor. So at rounding level they are equal, and the penalty stops changing.
    """
    c = state.stiffness
    noise = (10 * ROUNDING) ** 2 * (c * price**2 + flow**2 / c)
    flows, prices = (flow - state.anchor_flow) ** 2 / c, c * (price - state.anchor_price) ** 2
    idle = (WORTHLESS * IDLE * state.quantity) ** 2 * node.sum_links(np.where(links, 1 / c, 0.0))
    state.flow_moves = state.flow_moves + idle + node.sum_links(np.where(links, flows + noise, 0.0))
    state.price_moves = state.price_moves + idle + node.sum_links(np.where(links, prices + noise, 0.0))
