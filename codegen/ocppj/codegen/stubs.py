"""A handler class to fill in."""

from collections.abc import Sequence
from difflib import get_close_matches

from ocppj.codegen.documents import GeneratorError
from ocppj.codegen.generate import committed_catalog
from ocppj.codegen.rendering import formatted, render
from ocppj.model.version import Role


def stubs(version: str, role: Role, names: Sequence[str] = ()) -> str:
    """The source of a class that handles the named actions, or all that the role can."""
    catalog = committed_catalog(version)
    actions = {action.name: action for action in catalog.actions}
    for name in names:
        if name not in actions:
            hint = "".join(f"; did you mean {match}?" for match in get_close_matches(name, actions, n=1))
            raise GeneratorError(f"OCPP {version} has no action {name!r}{hint}")
        if not actions[name].is_handled_by(role):
            raise GeneratorError(f"the {role} sends {name} and does not handle it")
    chosen = [actions[name] for name in dict.fromkeys(names or actions) if actions[name].is_handled_by(role)]
    return formatted({"stubs.py": render("stubs.py", catalog=catalog, role=role, actions=chosen)})["stubs.py"]
