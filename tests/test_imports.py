"""The package's modules import one another without a circle, even for types or within functions."""

import graphlib

import grimp


def test_no_import_runs_in_a_circle():
    graph = grimp.build_graph("sslspeech", cache_dir=None)
    # The package's own module lists the public names, and imports each only when it is used.
    modules = graph.modules - {"sslspeech"}
    imports = {name: graph.find_modules_directly_imported_by(name) & modules for name in modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(modules)
    papers = {name for name in modules if name.startswith("sslspeech.papers")}
    assert not any(imports[name] & papers for name in modules - papers)
