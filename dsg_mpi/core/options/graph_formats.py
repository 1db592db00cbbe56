"""Every graph format: how a file of it is recognized, and which function reads it.

The options are declared from this table, so it imports nothing but the standard library.
"""

from typing import NamedTuple


class Format(NamedTuple):
    """How to recognize and read one format of graph file."""

    reader: str  # MODULE.FUNCTION among the graph readers, imported only for a file that needs it
    signature: str = ""  # a pattern that the start of the text matches, in any letter case
    suffixes: tuple[str, ...] = ()  # these count only if no signature matches
    options: tuple[str, ...] = ()  # those of radius, link_columns and separator that the reader uses


_COMMENTS = r"(?:[ \t]*(?:[#%].*)?\n)*+[ \t]*"
_XML = r"\s*<(?:.|\n)*?(?<=<)"
_NETWORKX_HEADER = r"#.*\n# GMT .*\n#.*\n"

# A file that announces no format holds rows of cells: `edges` or `adjacency`, which `cells.py` tells apart.
FORMATS = {
    "edges": Format("cells.read_cells", options=("link_columns", "separator")),
    "adjacency": Format("cells.read_cells", options=("separator",)),
    "coordinates": Format("coordinates.read_coordinates", options=("radius", "separator")),
    "graphml": Format("markup.read_graphml", _XML + "graphml", (".graphml",)),
    "gexf": Format("markup.read_gexf", _XML + "gexf", (".gexf",)),
    "json": Format("markup.read_node_link", r'(?:\s|//.*)*+\{\s*(?:"|//)'),
    "json-positions": Format("markup.read_node_link"),
    "gml": Format("markup.read_gml", r"(?!\s*<)(?:[^{\n]*\n)*?[^#\n{]*\b(?-i:graph)\s*\[", (".gml",)),
    "graph6": Format("markup.read_graph6", r">>(?:graph|sparse)6<<", (".g6", ".s6")),
    "pajek": Format("sections.read_pajek", _COMMENTS + r"\*(?:vertices|network)\b"),
    "dimacs": Format("sections.read_dimacs", r"(?:(?:[c#%].*)?\n)*+p[ \t]+[a-z]+[ \t]+\d+[ \t]+\d+\s"),
    "sndlib": Format("sections.read_sndlib", r"\?SNDlib native|" + _COMMENTS + r"(?:NODES|LINKS) \(\s*\n"),
    "sndlib-xml": Format("markup.read_sndlib_xml", _XML + r"network\b[^>]*sndlib"),
    "tntp": Format("sections.read_tntp", r"\s*<(?:NUMBER OF|FIRST THRU)", (".tntp",)),
    "matpower": Format("power_grid.read_matpower", _COMMENTS + r"(?:function\s+(?:mpc\b|\[baseMVA)|mpc\.\w+\s*=)"),
    "multiline-adjlist": Format(
        "neighbours.read_multiline_adjlist", _NETWORKX_HEADER + r"(?:.*\n)*?.*\{", (".multiline_adjlist",)
    ),
    "adjlist": Format("neighbours.read_adjlist", _NETWORKX_HEADER, (".adjlist",), ("separator",)),
}

# These formats cannot be read. They are recognized so that they are refused, and not mistaken for edge lists.
UNREAD = {
    "a Graphviz DOT file": Format(
        "", r"(?:\s|//.*|#.*|/\*(?:.|\n)*?\*/)*+(?:strict\s+)?(?:di)?graph\b[^\n\[]*\s*\{", (".dot", ".gv")
    ),
    "a TSPLIB file": Format("", r"(?:[A-Z_]+ *:.*\n\s*)+(?:NODE_COORD|EDGE_WEIGHT|EDGE_DATA)_SECTION"),
    "a LEDA file": Format("", _COMMENTS + r"LEDA\.GRAPH"),
    "a UCINET DL file": Format("", r"\s*dl[\s,]+n[rc]?\s*="),
    "a GUESS GDF file": Format("", r"\s*nodedef>"),
    "a Tulip file": Format("", r"\s*\(tlp\b"),
    "a SteinLib file": Format("", r"33D32945"),
    "XML other than GraphML, GEXF or SNDlib's": Format("", r"\s*<"),
    "a JSON list": Format("", r"\s*\[\s*[\[{]"),
    "a METIS file": Format("", suffixes=(".metis",)),
    "a Cytoscape SIF file": Format("", suffixes=(".sif",)),
    "a Trivial Graph Format file": Format("", suffixes=(".tgf",)),
    "an LGL file": Format("", suffixes=(".lgl",)),
    "a Harwell-Boeing file": Format("", suffixes=(".rb", ".hb", ".rsa", ".rua", ".psa")),
}
