"""Write a C wrapper for each function in mpi.h that can communicate. The wrappers call the helpers in recorder.c.

Headers name their parameters differently, so a wrapper calls them a0, a1 and so on, in the order of the MPI standard.
"""

import re
from collections.abc import Collection, Iterator

# What a rank puts into each collective operation, as C statements. With MPI_IN_PLACE that lies in the receive buffer.
_OWN_BLOCK = "if (a0 != MPI_IN_PLACE) put(&call, a0, 0, a1, a2);"
_ONE_BLOCK = "put(&call, a0, 0, a1, a2);"
_REDUCED = "put(&call, a0 == MPI_IN_PLACE ? a1 : a0, 0, {count}, a3);"
_BLOCKS = "for (int i = 0; i < {peers}; i++) put(&call, a0, a2[i] * extent_of(a3), a1[i], a3);"
_TYPED_BLOCKS = "for (int i = 0; i < {peers}; i++) put(&call, a0, a2[i], a1[i], a3[i]);"
_ALL, _NEIGHBOURS = "(long long)receivers(comm)", "(long long)neighbours(comm)"
COLLECTIVES = {
    "barrier": "",
    "bcast": f"if (is_root(comm, a3)) {_ONE_BLOCK}",
    "gather": f"if (sends_to_root(a6)) {_OWN_BLOCK}",
    "gatherv": f"if (sends_to_root(a7)) {_OWN_BLOCK}",
    "scatter": f"if (is_root(comm, a6)) put(&call, a0, 0, a1 * {_ALL}, a2);",
    "scatterv": f"if (is_root(comm, a7)) {_BLOCKS.format(peers=_ALL)}",
    "allgather": f"{_OWN_BLOCK} else put(&call, a3, extent_of(a5) * a4 * rank_in(comm), a4, a5);",
    "allgatherv": f"{_OWN_BLOCK} else put(&call, a3, extent_of(a6) * a5[rank_in(comm)], a4[rank_in(comm)], a6);",
    "alltoall": f"if (a0 != MPI_IN_PLACE) put(&call, a0, 0, a1 * {_ALL}, a2); else put(&call, a3, 0, a4 * {_ALL}, a5);",
    "alltoallv": "if (a0 == MPI_IN_PLACE) "
    f"for (int i = 0; i < {_ALL}; i++) put(&call, a4, a6[i] * extent_of(a7), a5[i], a7); "
    f"else {_BLOCKS.format(peers=_ALL)}",
    "alltoallw": f"if (a0 == MPI_IN_PLACE) for (int i = 0; i < {_ALL}; i++) put(&call, a4, a6[i], a5[i], a7[i]); "
    f"else {_TYPED_BLOCKS.format(peers=_ALL)}",
    "reduce": f"if (sends_to_root(a5)) {_REDUCED.format(count='a2')}",
    "allreduce": _REDUCED.format(count="a2"),
    "scan": _REDUCED.format(count="a2"),
    "exscan": _REDUCED.format(count="a2"),
    "reduce_scatter": "long long total = 0; for (int i = 0; i < size_of(comm); i++) total += a2[i]; "
    + _REDUCED.format(count="total"),
    "reduce_scatter_block": _REDUCED.format(count="a2 * (long long)size_of(comm)"),
    "neighbor_allgather": _ONE_BLOCK,
    "neighbor_allgatherv": _ONE_BLOCK,
    "neighbor_alltoall": f"put(&call, a0, 0, a1 * {_NEIGHBOURS}, a2);",
    "neighbor_alltoallv": _BLOCKS.format(peers=_NEIGHBOURS),
    "neighbor_alltoallw": _TYPED_BLOCKS.format(peers=_NEIGHBOURS),
}
_PUT = 'one_sided("put", function, window, a{rank}); {data}'
# Every other function that communicates, as a pattern for its name and the C code that describes a call of it.
OTHERS = {
    r"i?[bsr]?send|i?sendrecv(_replace)?": f"point_to_point(function, comm, a3); {_ONE_BLOCK}",
    r"psend": "point_to_point(function, comm, a4); put(&call, a0, 0, a1 * (long long)a2, a3);",
    r"r?put|r?accumulate": _PUT.format(rank=3, data=_ONE_BLOCK),
    r"r?get": 'one_sided("get", function, window, a3); count_items(&call, a1, a2);',
    # These three move data both ways. They are recorded as a put and as a get.
    r"r?get_accumulate": 'one_sided("get", function, window, a6); count_items(&call, a4, a5); record(&call); call = '
    + _PUT.format(rank=6, data=f"if (a10 != MPI_NO_OP) {_ONE_BLOCK}"),
    r"fetch_and_op": 'one_sided("get", function, window, a3); count_items(&call, 1, a2); record(&call); call = '
    + _PUT.format(rank=3, data="if (a5 != MPI_NO_OP) put(&call, a0, 0, 1, a2);"),
    r"compare_and_swap": 'one_sided("get", function, window, a4); count_items(&call, 1, a3); record(&call); call = '
    + _PUT.format(rank=4, data="put(&call, a0, 0, 1, a3);"),
    # Making a communicator, a window or a file is collective too.
    r"comm_(i?dup(_with_info)?|split(_type)?|create(_group)?|i?agree|i?shrink|revoke)|intercomm_merge|cart_(create|sub)"
    r"|(dist_)?graph_create(_adjacent)?|win_(allocate|create(_dynamic)?)|file_open": "collective(function, comm);",
    r"intercomm_create": 'on_comm("collective", function, a2);',
    r"(inter)?comm_create_from_groups?": 'on_object("collective", function, "a group");',
    r"win_fence": 'on_object("collective", function, "a window");',
    r"file_(i?(read|write)(_at)?_all|(read|write)_ordered)(_begin)?": 'on_object("collective", function, "a file");',
    # After one of these, data can move by ways that the recorder cannot see or cannot trace to a node.
    r"win_(allocate_shared|shared_query)|comm_(spawn(_multiple)?|accept|connect|join)|session_init"
    r"|stream_comm_create(_multiplex)?|threadcomm_init": 'on_object("untraceable", function, "-");',
}


def wrappers(declarations: str, exported: Collection[str]) -> Iterator[str]:
    """Yield the wrappers for a preprocessed mpi.h. `exported` has the PMPI functions that the library really has."""
    for function, parameters in dict(re.findall(r"\bint\s+(MPIX?_\w+)\s*\(([^()]*)\)", declarations)).items():
        # The suffix _c marks the form with large counts, and _init the persistent form.
        name = function.partition("_")[2].lower().removesuffix("_c")
        description = _description(name)
        is_persistent = description is None and name.endswith("_init")
        if is_persistent:
            description = _description(name.removesuffix("_init"))
        if description and f"P{function}" in exported:
            yield _wrapper(function, parameters, description, is_persistent=is_persistent)


def _description(name: str) -> str | None:
    """Return the C code that follows `Call call =`, or None for a function that does not communicate."""
    data = COLLECTIVES.get(name.removeprefix("i"))  # The prefix marks the non-blocking form.
    if data is not None:
        return f"collective(function, comm); if (call.kind) {{ {data} }}"
    return next((code for pattern, code in OTHERS.items() if re.fullmatch(pattern, name)), None)


def _wrapper(function: str, parameters: str, description: str, *, is_persistent: bool) -> str:
    declared = [
        re.sub(r"\w+(?=(\s*\[\s*\])*$)", f"a{index}", " ".join(parameter.split()), count=1)
        for index, parameter in enumerate(parameters.split(","))
    ]
    lines = [f'const char *function = "{function}";']
    for kind, alias in (("MPI_Comm", "comm"), ("MPI_Win", "window")):
        if handles := [each for each in declared if re.fullmatch(rf"{kind} a\d+", each)]:
            lines.append(f"{kind} {alias} = {handles[0].split()[1]};")
    lines.append(f"Call call = {description}")
    forward = f"P{function}({', '.join(f'a{index}' for index in range(len(declared)))})"
    if is_persistent:
        lines.append(f"return remember({forward}, a{len(declared) - 1}, &call);")
    else:
        lines += ["record(&call);", f"return {forward};"]
    return f"int {function}({', '.join(declared)}) {{\n" + "".join(f"    {line}\n" for line in lines) + "}\n"
