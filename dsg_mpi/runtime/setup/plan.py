"""Fit a method to an instance: configure it, and refuse or warn where the network does not suit it."""

import operator
import re
import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from dsg_mpi.comm.groups.base import require_memory
from dsg_mpi.comm.network.networks import Network
from dsg_mpi.core.errors import InputError, UnusedSetting
from dsg_mpi.core.node import Condition
from dsg_mpi.core.notices import Notices
from dsg_mpi.core.options.method_names import NAME
from dsg_mpi.core.options.references import Objects, is_code, split_settings, with_settings
from dsg_mpi.core.options.run import step_over_lipschitz
from dsg_mpi.core.usercode import load_object
from dsg_mpi.methods import built_in
from dsg_mpi.methods.base import Method, untolerated
from dsg_mpi.methods.configuring import RUN_OPTIONS, configured
from dsg_mpi.methods.fitting import Fitting
from dsg_mpi.methods.schedules import CONSTANT, Scheduled
from dsg_mpi.methods.settings import Settings
from dsg_mpi.runtime.setup.instance import Instance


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
    """A method that is configured for one instance."""

    label: str
    method: Method[Any]
    tol: float  # 0 where the nodes' stopping test could take a wrong point for the optimum
    exact: bool
    constants: dict[str, float]  # the network-wide ones that the method asked for
    warnings: list[str]
    choice: Choice
    prediction: int  # the iterations per sample that are spent on predicted costs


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


def find_methods(instance: Instance, objects: Objects) -> list[Choice]:
    """Load the methods that the options name."""

    def find() -> list[Choice]:
        choices = [find_method(text, objects) for text in instance.options.method]
        if len({choice.label for choice in choices}) < len(choices):
            raise InputError("two of the methods have the same `name` and settings. Give your own method another.")
        return choices

    return instance.group.each(find)


def make_plans(instance: Instance, choices: Sequence[Choice], notices: Notices) -> list[Plan]:
    """Configure each method, and pass on its notes and warnings."""
    group = instance.group
    plans = group.each(lambda: [make_plan(choice, instance) for choice in choices])
    if any(plan.method.centralized for plan in plans):
        starts = group.allreduce(lambda: {zlib.crc32(row.tobytes()) for row in instance.start}, operator.or_)
        if len(starts) > 1:
            group.refuse("a centralized method has one iterate, but the nodes start apart. Give --start one row.")
    for plan in plans:
        if isinstance(plan.method, Fitting):
            require_memory(group, *plan.method.memory(len(instance.view.nodes), len(instance.view.incoming)))
            for note in plan.method.notes():
                notices.note(note)
        for warning in plan.warnings:
            notices.warn(warning)
    return plans


def make_plan(choice: Choice, instance: Instance) -> Plan:
    """Configure a method for the instance, or raise InputError if it cannot run there."""
    problem, options, conditions = instance.problem, instance.options, instance.network.conditions
    choice = choice._replace(method=problem.method_for(choice.method, conditions))
    _refuse_for_network(choice.method, instance.network)

    prediction = _prediction(choice, instance)
    method, settings, schedule = _configure(choice, instance)
    warnings = []
    if options.step and not choice._replace(settings={}).takes_step:
        warnings.append(f"{choice.label} sets its own step, so --step does not apply to it.")
    exact, warning = _exactness(method, choice.label, instance, shrinking_step=schedule != CONSTANT)
    if warning:
        warnings.append(warning)
    if schedule != CONSTANT:
        method = Scheduled(method, schedule, problem.gradients.schedule_length(options))
    tol = options.tol if exact and not options.target_error else 0.0
    return Plan(choice.label, method, tol, exact, settings.used, warnings, choice, prediction)


def _prediction(choice: Choice, instance: Instance) -> int:
    """With costs that change, any method takes @prediction=P, which overrides --prediction."""
    options = instance.options
    if not options.change_every:
        return 0
    if "prediction" in choice.settings:
        options = replace(options, prediction=choice.settings["prediction"])  # type: ignore[arg-type]
    instance.problem.require_changeable("--change-every", predicts=bool(options.prediction))
    return options.prediction or 0


def _configure(choice: Choice, instance: Instance) -> tuple[Method[Any], Settings, str]:
    """Return the method with its settings applied, the record of what it read, and the name of its step schedule."""
    method = choice.method
    own = {key: value for key, value in choice.settings.items() if key in RUN_OPTIONS}
    try:
        options = replace(instance.options, **own)  # type: ignore[arg-type]
    except InputError as error:
        raise InputError(f"in {choice.label}, {str(error).removeprefix('--')}") from None
    if "step" in own and not choice._replace(settings={}).takes_step:
        raise InputError(f"{method.name} sets its own step. Leave out @step.")
    settings = Settings(
        method=method.name,
        step=options.step if isinstance(options.step, float) else None,
        step_over_lipschitz=step_over_lipschitz(options.step),
        safeguards=options.safeguards,
        constant=lambda constant: getattr(options, constant) if constant in own else instance.constant(constant),
        given={key: value for key, value in choice.settings.items() if key != "prediction" or not options.change_every},
        usual_lipschitz=instance.problem.usual_lipschitz(method),
    )
    schedule = settings.get("schedule", CONSTANT) if method.takes_schedule else CONSTANT
    method = configured(method, settings)
    if isinstance(method, Fitting):
        method = method.fitted(instance.problem.outline())
    if unused := own.keys() - {"step"} - settings.used.keys() - settings.read.keys():
        key = min(unused)
        raise UnusedSetting(f"{method.name} does not use `{key}` here. Leave out @{key}.", key)
    return method, settings, schedule


def _exactness(method: Method[Any], label: str, instance: Instance, *, shrinking_step: bool) -> tuple[bool, str | None]:
    """Return whether the optimum is the method's only fixed point here, and any warning that is due if not."""
    options, impairments, gradients = instance.options, instance.network.impairments, instance.problem.gradients
    reasons = [condition.value for condition in untolerated(method, instance.network.conditions)]
    if impairments.compress and not impairments.difference_coding:
        reasons.append("compression without difference coding")
    # The user asked for these, and needs no warning about them unless an accuracy is asked for too.
    chosen = [*gradients.noise(method), *(["a shrinking step"] if shrinking_step else [])]
    if method.exact and not reasons and not chosen:
        return True, None
    if options.asks_accuracy:
        reasons += chosen
    elif not (method.exact or gradients.exact):
        reasons = []  # Such a method has no exactness for the network to take away.
    if not reasons and not (options.asks_accuracy and not options.target_error):
        return False, None
    cause = f"is not exact under {' and '.join(reasons)}" if reasons else "does not declare itself exact"
    return False, (
        f"{label} {cause}, so it may settle on a wrong point. The nodes' stopping test is off, "
        f"and it runs until {instance.problem.other_ends}."
    )


def _refuse_for_network(method: Any, network: Network) -> None:
    impairments, broken = network.impairments, untolerated(method, network.conditions)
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
    if refused := next(filter(method.refuses.get, broken), None):
        raise InputError(f"{method.name} cannot run with {refused.value}: {method.refuses[refused]}.")
    if network.view.negative_weights and not method.centralized:
        _refuse_negative_weights(method, network)
    if method.centralized and impairments.active:
        raise InputError(f"{method.name} does not use the graph's links, so impairments cannot apply. Run it apart.")
    if network.view.directed and impairments.needs_acknowledgements:
        raise InputError(
            "difference coding under packet loss or asynchrony needs acknowledgements, which a one-way link "
            "cannot return. Use an undirected graph, or leave out --compress."
        )


def _refuse_negative_weights(method: Any, network: Network) -> None:
    if method.needs_nonnegative_weights:
        raise InputError(
            f"{method.name} cannot use a W with a negative weight on a link. "
            "Use --method nids or robust-balanced, or --weights fastest-mixing."
        )
    if missing := [condition.value for condition in network.conditions if condition is not Condition.COMPRESSION]:
        raise InputError(
            f"a W with a negative weight mixes only while all its links deliver, so it cannot be used with "
            f"{' and '.join(missing)}. Use --weights fastest-mixing or metropolis."
        )
