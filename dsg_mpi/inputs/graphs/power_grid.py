"""A MATPOWER case as a graph: its buses, and its branches that are in service."""

from pathlib import Path

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files.messages import counted, quoted
from dsg_mpi.inputs.files.numbers import number_text
from dsg_mpi.inputs.graphs.graph_file import GraphFile, Source, from_labelled_links
from dsg_mpi.inputs.matpower.case import BRANCH_STATUS, BUS_TYPE, ISOLATED
from dsg_mpi.inputs.matpower.script import CURE, FIELD, Row, parse_rows, read_statements

# The columns that have no bearing on the graph, by MATPOWER's names and by their numbers.
_OTHER_COLUMNS = {
    "bus": {"PD", "QD", "GS", "BS", "BUS_AREA", "VM", "VA", "BASE_KV", "ZONE", "VMAX", "VMIN", *map(str, range(3, 14))},
    "branch": {"BR_R", "BR_X", "BR_B", "RATE_A", "RATE_B", "RATE_C", "TAP", "SHIFT", "ANGMIN", "ANGMAX"}
    | {*map(str, range(3, 11)), "12", "13"},
}
_CONTROL = ("if", "elseif", "else", "for", "while", "end", "endif", "endfor", "endfunction", "return")


def read_matpower(source: Source) -> GraphFile:
    """Read the buses that are not isolated as nodes, and the branches in service as links."""
    path = source.path
    tables = _read_tables(path)
    for name, least in (("bus", BUS_TYPE + 1), ("branch", BRANCH_STATUS + 1)):
        if name not in tables:
            raise InputError(f"{path} has no table mpc.{name}. A MATPOWER case needs bus and branch to be a graph.")
        for values, line in tables[name]:
            if len(values) < least or len(values) != len(tables[name][0].values):
                raise InputError(f"{path}, line {line}: give all rows of mpc.{name} one length, of {least} or more.")
    live: dict[str, bool] = {}
    for values, line in tables["bus"]:
        if (bus := number_text(values[0])) in live:
            raise InputError(f"{path}, line {line}: bus {bus} is given a second time. Give each bus its own number.")
        live[bus] = values[BUS_TYPE] != ISOLATED
    links = []
    for values, line in tables["branch"]:
        start, end = map(number_text, values[:2])
        if start not in live or end not in live:
            raise InputError(f"{path}, line {line}: bus {start} or {end} is not in mpc.bus. Correct the branch.")
        if values[BRANCH_STATUS] and live[start] and live[end]:
            links.append((start, end))
    buses = [bus for bus in live if live[bus]]
    idle = {"isolated node": len(live) - len(buses), "out-of-service link": len(tables["branch"]) - len(links)}
    notes = [f"{path}: left out {counted(count, noun)}" for noun, count in idle.items() if count]
    return from_labelled_links(buses, links, False, notes)


def _read_tables(path: Path) -> dict[str, list[Row]]:
    """Return the literal bus and branch tables.

    Other statements are passed over, unless they could change the graph.
    """
    tables: dict[str, list[Row]] = {}
    case, conditional = "mpc", False
    for index, statement in enumerate(read_statements(path, None)):
        words = [token.text for token in statement]
        split = words.index("=") if "=" in words else 0
        target, value = words[:split], words[split + 1 :]
        names = {f"{case}.{name}".lstrip("."): name for name in _OTHER_COLUMNS}
        table = names.get(words[0])
        changes_case = not {case, *names}.isdisjoint(word.rstrip(".") for word in target)
        if index == 0 and words[0] == "function":
            outputs = list(filter(FIELD.fullmatch, target[1:]))
            case = outputs[0] if len(outputs) == 1 else ""  # Version 1 returns each table by itself.
        elif words[0] in _CONTROL and not changes_case:
            conditional = True
        elif table and split == 1 and value[:1] + value[-1:] == ["[", "]"] and not (table in tables or conditional):
            tables[table] = parse_rows(path, words[0], statement[3:-1])
        elif not (
            words == ["define_constants"]
            or (table and value != ["[", "]"] and _sets_other_columns(table, target[1:]))
            or (target and not changes_case and not {"eval", "evalc"} & set(value))
        ):
            raise InputError(
                f"{path}, line {statement[0].line}: {quoted(' '.join(words))} could change the buses or branches, "
                f"and MATLAB statements are never run. {CURE}"
            )
    return tables


def _sets_other_columns(table: str, index: list[str]) -> bool:
    """Return whether an index such as (:, [PD, QD]) picks only columns that have no bearing on the graph."""
    return index[:1] + index[2:3] == ["(", ","] and set(index[3:]) <= _OTHER_COLUMNS[table] | set("[,])")
