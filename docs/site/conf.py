"""Sphinx's settings. `scripts/nox -s docs` builds the site."""

from typing import Any

from docs.site.reference import MODULES

project = html_title = "ocppj"
extensions = ["myst_parser"]
myst_enable_extensions = ["fieldlist"]
myst_heading_anchors = 3
html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["wide.css"]
html_copy_source = False
html_show_copyright = False
add_module_names = False
toc_object_entries_show_parents = "hide"
python_maximum_signature_line_length = 90


# Any: Sphinx is installed only where the site is built.
def forbid_guessing(app: Any, document: Any) -> None:
    """Sphinx would link a type's name to anything that ends in it, such as the class of another version."""
    for node in document.findall(lambda each: each.tagname == "pending_xref"):
        node.attributes.pop("refspecific", None)


def look_further(app: Any, environment: Any, node: Any, text: Any) -> Any:
    """Link a name that its own module does not have to the package above, or to any that is not of one version."""
    if node.get("refdomain") != "py":
        return None
    domain = environment.get_domain("py")
    above = (node.get("py:module") or "").rpartition(".")[0]
    for module in (above, "ocppj", "ocppj.model", *(f"ocppj.{name}" for name in MODULES)):
        if (name := f"{module}.{node['reftarget']}") in domain.objects:
            return domain.resolve_xref(environment, node["refdoc"], app.builder, "obj", name, node, text)
    return None


def setup(app: Any) -> None:
    app.connect("doctree-read", forbid_guessing)
    app.connect("missing-reference", look_further)
