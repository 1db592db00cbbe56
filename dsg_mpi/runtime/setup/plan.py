"""Fit a method to an instance: configure it, and refuse or warn where the network does not suit it."""

import operator
import re
import zlib
from dataclasses import replace
from typing import Any, NamedTuple

from dsg_mpi.comm.groups.memory import require_memory
from dsg_mpi.core.errors import InputError, UnusedSetting
from dsg_mpi.core.options.experiment import Experiment, step_over_lipschitz
from dsg_mpi.core.options.references import Objects, is_code, split_settings, with_settings
from dsg_mpi.core.outline import Outline
from dsg_mpi.core.usercode import load_object
from dsg_mpi.methods import METHODS, NAME, built_in
from dsg_mpi.methods.base import Condition, Method
from dsg_mpi.methods.configuring import RUN_OPTIONS, configured
from dsg_mpi.methods.fitting import Fitting
from dsg_mpi.methods.schedules import CONSTANT, Scheduled
from dsg_mpi.methods.settings import Settings
from dsg_mpi.problems.costs.base import regularizers_of
from dsg_mpi.problems.gradients import require_sampled, usual_lipschitz, with_sampled_method
from dsg_mpi.runtime.listener import Listener
from dsg_mpi.runtime.setup.instance import Instance, Problem


class Choice(NamedTuple):
    """A method as the user named it."""

    method: Any  # a Method class or instance
    settings: dict[str, str]

    @property
    def label(self) -> str:
        return with_settings(self.method.name, self.settings)

    @property
    def takes_step(self) -> bool:
        """Whether the run's --step reaches it."""
        return isinstance(self.method, type) and self.method.takes_step and "step" not in self.settings  # type: ignore[attr-defined]


class Plan(NamedTuple):
    label: str
    method: Method[Any]
    tol: float  # 0 where the nodes' test could take a wrong point for the optimum
    exact: bool
    constants: dict[str, float]
    warnings: list[str]
    choice: Choice


def with_method(experiment: Experiment, problem: Problem, *, directed: bool) -> Experiment:
    """Name the default method, which depends on the problem, if the user has named none."""
    if experiment.run.batch_size and not experiment.run.method:
        return with_sampled_method(experiment, problem, directed=directed)
    default = "auto" if problem.coupling or regularizers_of(problem.costs) or experiment.run.non_convex else "dsg"
    return replace(experiment, run=replace(experiment.run, method=experiment.run.method or (default,)))


def find_method(text: str, objects: Objects) -> Choice:
    name, settings = split_settings(text)
    return Choice(require_method(load_object(name, objects), name) if is_code(name) else built_in(name), settings)


def require_method(method: Any, name: object = None) -> Any:
    if not issubclass(method if isinstance(method, type) else type(method), Method):
        raise InputError(f"{name or method!r} is not a method. Give a method's name, or a subclass of dsg_mpi.Method.")
    if not re.fullmatch(NAME, str(getattr(method, "name", ""))):
        raise InputError(
            f"the method {name or method!r} needs a `name` of letters, digits and hyphens, such as 'my-method'."
        )
    return method


def make_plans(instance: Instance, objects: Objects, listener: Listener) -> list[Plan]:
    group = instance.group

    def find() -> list[Choice]:
        choices = [find_method(text, objects) for text in instance.options.method]
        if len({choice.label for choice in choices}) < len(choices):
            raise InputError("two of the methods have the same `name` and settings. Give your own method another.")
        return choices

    choices = group.each(find)
    plans = group.each(lambda: [make_plan(choice, instance) for choice in choices])
    if any(plan.method.centralized for plan in plans):
        starts = group.allreduce(lambda: {zlib.crc32(row.tobytes()) for row in instance.start}, operator.or_)
        if len(starts) > 1:
            group.refuse("a centralized method has one iterate, but the nodes start apart. Give --start one row.")
    for plan in plans:
        if isinstance(plan.method, Fitting):
            require_memory(group, *plan.method.memory(len(instance.costs), len(instance.view.incoming)))
            for note in plan.method.notes():
                listener.note(note)
        for warning in plan.warnings:
            listener.warn(warning)
    return plans


def make_plan(choice: Choice, instance: Instance) -> Plan:
    choice = instance.coupling.method_for(choice, _conditions(instance)) if instance.coupling else choice
    method, name, impairments, warnings = choice.method, choice.label, instance.impairments, []
    broken = [] if method.centralized else [c for c in _conditions(instance) if c not in method.tolerates]
    _refuse_impossible(method, instance, broken)

    own = {key: value for key, value in choice.settings.items() if key in RUN_OPTIONS}
    try:
        options = replace(instance.options, **own)  # type: ignore[arg-type]
    except InputError as error:
        raise InputError(f"in {name}, {str(error).removeprefix('--')}") from None
    if options.step and not choice._replace(settings={}).takes_step:
        if "step" in own:
            raise InputError(f"{method.name} sets its own step. Leave out @step.")
        warnings.append(f"{name} sets its own step, so --step does not apply to it.")
    settings = Settings(
        method=method.name,
        step=options.step if isinstance(options.step, float) else None,
        step_over_lipschitz=step_over_lipschitz(options.step),
        safeguards=options.safeguards,
        constant=lambda constant: getattr(options, constant) if constant in own else instance.constant(constant),
        given=choice.settings,
        usual_lipschitz=usual_lipschitz(method, instance),
    )
    schedule = settings.get("schedule", CONSTANT) if method.takes_schedule else CONSTANT
    method = configured(method, settings)
    if isinstance(method, Fitting):
        links = len(instance.view.incoming)
        method = method.fitted(instance.group.allreduce(lambda: Outline.of(instance.costs, links), Outline.merged))
    for key in own.keys() - {"step"} - settings.used.keys() - settings.read.keys():
        raise UnusedSetting(f"{method.name} does not use `{key}` here. Leave out @{key}.", key)

    reasons = [condition.value for condition in broken]
    if impairments.compress and not impairments.difference_coding:
        reasons.append("compression without difference coding")
    # The user chose these two, and needs no warning of them unless an accuracy is asked for.
    chosen = ["the noise of batches"] * bool(instance.sampling and not method.variance_reduced)
    chosen += ["a shrinking step"] * (schedule != CONSTANT)
    exact = method.exact and not reasons and not chosen
    if options.asks_accuracy:
        reasons += chosen
    elif instance.sampling and not method.exact:
        reasons = []  # It has no exactness to lose.
    if schedule != CONSTANT:
        method = Scheduled(method, schedule, instance.sampling.length if instance.sampling else options.iterations)
    if not exact and (reasons or (options.asks_accuracy and not options.target_error)):
        cause = f"is not exact under {' and '.join(reasons)}" if reasons else "does not declare itself exact"
        warnings.append(
            f"{name} {cause}, so it may settle on a wrong point. The nodes' stopping test is off, "
            f"and it runs until --iterations{'' if options.non_convex else ' or --target-error'}."
        )
    tol = options.tol if exact and not options.target_error else 0.0
    return Plan(name, method, tol, exact, settings.used, warnings, choice)


def _conditions(instance: Instance) -> list[Condition]:
    impairments = instance.impairments
    present = {
        Condition.CHANGING_LINKS: impairments.cuts_links or instance.changing_graph,
        Condition.PACKET_LOSS: impairments.anywhere("packet_loss"),
        Condition.COMPRESSION: impairments.compress,
        Condition.DIRECTED: instance.view.directed,
        Condition.ASYNCHRONY: impairments.asynchronous,
    }
    return [condition for condition, holds in present.items() if holds]


def _refuse_impossible(method: Any, instance: Instance, broken: list[Condition]) -> None:
    impairments = instance.impairments
    if instance.crew:
        instance.crew.require_repairable(instance, method)
    if instance.sampling:
        require_sampled(method, instance)
    if regularizers_of(instance.costs):
        _refuse_for_terms(method, broken, sampled=bool(instance.sampling))
    if Condition.DIRECTED in broken:
        raise InputError(
            f"{method.name} needs a symmetric W, but the graph is directed. "
            "Use --method push-pull or robust-tracking, or an undirected graph."
        )
    if Condition.ASYNCHRONY in broken:
        raise InputError(
            f"{method.name} needs its neighbours' values of the same round. "
            "Use --method robust-tracking, or leave out --asynchronous."
        )
    for condition in filter(method.refuses.get, broken):
        raise InputError(f"{method.name} cannot run with {condition.value}: {method.refuses[condition]}.")
    if instance.view.negative_weights and not method.centralized:
        _refuse_negative_weights(method, instance)
    if method.centralized and impairments.active:
        raise InputError(f"{method.name} does not use the graph's links, so impairments cannot apply. Run it apart.")
    if instance.view.directed and impairments.needs_acknowledgements:
        raise InputError(
            "difference coding under packet loss or asynchrony needs acknowledgements, which a one-way link "
            "cannot return. Use an undirected graph, or leave out --compress."
        )


def _refuse_for_terms(method: Any, broken: list[Condition], *, sampled: bool) -> None:
    if not method.proximal:
        able = (name for name in METHODS if built_in(name).proximal)
        *others, last = (name for name in able if built_in(name).takes_batches or not sampled)
        own = "" if method.name in METHODS else "; or call node.prox in your method, and declare `proximal = True`"
        raise InputError(
            f"{method.name} cannot solve a problem with an L1 term, a constraint or a prox. "
            f"Use --method {', '.join(others)} or {last}{own}."
        )
    for condition in filter(broken.__contains__, (Condition.DIRECTED, Condition.ASYNCHRONY)):
        raise InputError(
            f"{method.name} cannot run with {condition.value}, and no built-in method that can takes an L1 term, "
            "a constraint or a prox. Use an undirected graph, without --asynchronous."
        )


def _refuse_negative_weights(method: Any, instance: Instance) -> None:
    if method.needs_nonnegative_weights:
        raise InputError(
            f"{method.name} cannot use a W with a negative weight on a link. "
            "Use --method nids or robust-balanced, or --weights fastest-mixing."
        )
    if missing := [condition.value for condition in _conditions(instance) if condition is not Condition.COMPRESSION]:
        raise InputError(
            f"a W with a negative weight mixes only while all its links deliver, so it cannot be used with "
            f"{' and '.join(missing)}. Use --weights fastest-mixing or metropolis."
        )
