"""A user's own project: its settings, patches and new actions."""

import ast
import json
import shutil
import subprocess
import sys

import pytest

from ocppj import InvalidPayload, Station
from ocppj.codegen import origin
from ocppj.testing import connect
from tests.codegen.inputs import BLINK, ONLY_RESET, RESET
from tests.support.command import ocppj
from tests.support.parties import handler, open_csms
from tests.support.places import ROOT
from tests.support.processes import line_from, python, run_python
from tests.support.projects import Project, closed
from tests.support.samples import PACKAGE
from tests.support.schema_files import contents, files_16, write


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example") / "project"
    shutil.copytree(ROOT / "examples" / "own-bindings", folder, ignore=shutil.ignore_patterns("bindings"))
    result = run_python("-m", "ocppj", "generate", cwd=folder / "ocpp" / "vendors")
    assert result.stdout.startswith("OCPP 1.6: 40 actions; vendors: acme\nOCPP 2.0.1: 65 actions; vendors: acme\n")
    return folder


@pytest.mark.slow
def test_the_example_runs_and_passes_mypy_with_its_stubs(example, mypy):
    assert run_python("-m", "myapp", cwd=example / "src").stdout == (
        "a long token: Accepted\nprice: 39\nanother connector: Rejected\ncabinet: 31.5 C\nblink: Accepted\n"
    )
    stubs = run_python("-m", "ocppj", "stubs", cwd=example / "ocpp").stdout
    for part in ("from myapp.bindings import v16, v201", "CsmsHandlers201", "on_acme_get_price"):
        assert part in stubs
    (example / "src" / "myapp" / "handlers.py").write_text(stubs)
    (example / "src" / "myapp" / "wrong.py").write_text(
        "from myapp.bindings import v16\nfrom myapp.bindings.v16.vendors import acme\n"
        "async def ask(context: v16.CsmsContext) -> None:\n"
        "    await context.peer.call(acme.GetPriceRequest(connector_id=1))  # type: ignore[arg-type]\n"
    )
    assert mypy(cwd=example).startswith("Success")


@pytest.mark.slow
@pytest.mark.parametrize("bindings", ["myapp.bindings", "src/myapp/bindings"])
def test_check_takes_bindings(example, bindings):
    check, frame = ("check", "--version=1.6"), json.dumps([2, "a", "Authorize", {"idTag": "x" * 36}])
    assert ocppj(*check, stdin=frame).exit_code == 1
    assert run_python("-m", "ocppj", *check, "--bindings", bindings, cwd=example, input=frame).returncode == 0


@pytest.mark.slow
async def test_serve_and_simulate_take_bindings(example):
    options = ("--bindings", example / "src" / "myapp" / "bindings")
    async with python("-m", "ocppj", "serve", "--port=0", *options, stderr=subprocess.DEVNULL) as server:
        url = (await line_from(server)).split()[2].removesuffix("/<identity>.")
        # These bindings have no 2.1, so the simulator cannot offer it and the server does not serve it.
        for arguments, status in ((options, 0), (("--version=2.1", *options), 2), (("--version=2.1",), 1)):
            async with python("-m", "ocppj", "simulate", url, *arguments, stderr=subprocess.DEVNULL) as simulator:
                assert await simulator.wait() == status


@pytest.mark.parametrize("bindings", ["no.such", "no/such", "tests"])
def test_bindings_that_are_not_there(bindings, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    result = ocppj("stubs", "--bindings", bindings)
    assert (result.exit_code, bindings in result.stderr) == (2, True)


@pytest.mark.parametrize(
    ("settings", "error"),
    [
        ('patchs = ["a"]', "pyproject.toml#/tool/ocppj/patchs: unknown key 'patchs'; did you mean patches?"),
        ('versions = ["2.0"]', "pyproject.toml#/tool/ocppj/versions/0: Input should be '1.6', '2.0.1' or '2.1'"),
        ("versions = []", "pyproject.toml#/tool/ocppj/versions"),
        ("schemas = [1]", "pyproject.toml#/tool/ocppj/schemas/0: Input should be a valid string"),
        ("schemas = [", "pyproject.toml: broken TOML"),
        ('schemas = "gone"', "gone: no such folder or zip"),
        ('patches = "gone.toml"', "gone.toml: cannot be read"),
        ('vendors = "gone"', "gone: no such folder"),
    ],
)
def test_a_mistake_in_the_settings(tmp_path, settings, error):
    assert error in Project(tmp_path, settings).refusal()


def test_flags_win_and_another_tools_broken_file_is_no_obstacle(tmp_path):
    project = Project(tmp_path, 'schemas = "gone"', RESET | {"inner/pyproject.toml": "[broken"})
    assert project.run("generate", "--schemas=../in", "--output=other", inside="inner").exit_code == 0
    assert ((tmp_path / "inner" / "other" / "v201").is_dir(), project.output.exists()) == (True, False)
    project.write({"pyproject.toml": "[tool.ocppj]"})
    assert "say where the bindings go" in project.refusal()


@pytest.mark.slow
def test_a_version_that_is_dropped_is_removed(tmp_path):
    project = Project(tmp_path, ONLY_RESET + "versions = [1.6, '2.0.1']", RESET).generate()
    project.write({"pyproject.toml": (tmp_path / "pyproject.toml").read_text().replace("1.6, ", "")})
    assert project.run("generate", "--check").exit_code == 1
    assert {path.name for path in project.generate().output.iterdir()} == {"__init__.py", "v201"}


@pytest.mark.slow
def test_the_stock_bindings_replace_others_only_when_forced(tmp_path):
    mine = tmp_path / "mine"
    generate = ("generate", "--version=1.6", "--output", mine)  # the smallest version
    ocppj(*generate, "--schemas", write(tmp_path / "theirs", files_16("Reset")))
    first, before = mine / "v16" / "__init__.py", contents(mine)
    assert "# Made from other schemas: theirs\n" in first.read_text()
    result = ocppj(*generate)
    assert (result.exit_code, "was made from theirs" in result.stderr, contents(mine)) == (2, True, before)
    first.write_text(first.read_text().replace("# Made from other schemas: theirs\n", ""))
    assert origin.other_schemas(mine / "v16") == "schemas that an earlier ocppj did not record"
    assert ocppj(*generate, "--force").exit_code == 0
    assert origin.other_schemas(mine / "v16") is None


@pytest.mark.slow
def test_a_patch_in_the_settings_does_not_stand_for_the_schemas(tmp_path):
    files = {"p.toml": '[[patch]]\ntarget = "ResetType"\nadd_values = "Later"'}
    project = Project(tmp_path, 'versions = "1.6"\npatches = "p.toml"', files)
    write(tmp_path / "in", files_16("Reset"))
    runs = (["--schemas=in"], [], ["--force"], [])
    assert [project.run("generate", *options).exit_code for options in runs] == [0, 2, 0, 0]
    project.write({"pyproject.toml": f'[tool.ocppj]\noutput = "{project.package}"\nversions = "1.6"'})
    assert "was made from p.toml" in project.run("generate").stderr


@pytest.mark.slow
def test_a_releases_stock_bindings_still_work_and_are_known(release):
    folder = release.folder / "generated" / "ocppj"
    assert [origin.other_schemas(folder / name) for name in ("v16", "v201", "v21")] == [None] * 3
    program = "import v16, v201, v21; print(v21.HeartbeatRequest.from_json('{}').to_json())"
    assert run_python("-c", program, cwd=folder).stdout == "{}\n"


@pytest.mark.slow
async def test_a_new_action_joins_the_stock_ones(tmp_path):
    v = Project(tmp_path, ONLY_RESET + 'versions = "2.0.1"', BLINK).generate().load("v201")
    assert len(v.VERSION.actions) == 65
    csms = open_csms(handler(v.BlinkHandler, lambda request, _: v.BlinkResponse(seen=request.from_)))
    async with connect(csms, Station("ws://test", "CP1", versions=[v.VERSION])) as station:
        response = await station.call(v.BlinkRequest(from_=v.BlinkFrom.LEFT, token=v.ResetEnum.IMMEDIATE))
    assert response.to_json() == '{"seen":"left"}'


@pytest.mark.parametrize(
    ("rows", "error"),
    [
        (
            {"Blnik": {"sender": "csms"}},
            "actions.json#/Blnik: there is no schema BlnikRequest.json; did you mean Blink",
        ),
        ({"Blink": {"sendr": "csms"}}, "actions.json#/Blink/sendr: unknown key 'sendr'; did you mean sender?"),
        ({"Blink": {}}, "actions.json#/Blink/sender: Field required"),
        ({"Blink": {"sender": "csms", "group": "class"}}, "actions.json#/Blink/group: a group is a module"),
        ({"Blink": "station"}, "actions.json#/Blink: Input should be a valid dictionary"),
        ({}, 'Blink belongs to no action: put {"Blink": {"sender": "station"}} in an actions.json beside it'),
    ],
)
def test_a_mistake_in_the_rows(tmp_path, rows, error):
    assert error in Project(tmp_path, ONLY_RESET, RESET | BLINK | {"in/actions.json": rows}).refusal()


PATCHES = """
[[patch]]
target = "StatusInfoType.reasonCode"
set = { maxLength = 30 }
required = false

[[patch]]
target = "ResetRequest.type"
add_values = ["Later", "Immediate"]

[[patch]]
target = "ResetRequest.evseId"
set = { minimum = 1, description = "Ours start at 1." }
required = true

[[patch]]
target = "StatusInfo.additionalInfo"
unset = "maxLength"

[[patch]]
target = "ResetRequest.modes"
add = { type = "array", items = { enum = ["Quiet"] } }

[[patch]]
version = "2.1"
target = "NotGeneratedHere"
add_values = "A"
"""
ITEMS = """
[[patch]]
target = "ResetRequest.codes"
add = { type = "array", items = { type = "integer" } }

[[patch]]
target = "ResetRequest.codes[]"
set = { maximum = 5 }
"""


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_patches_and_applying_them_twice(tmp_path, encoding):
    files = RESET | {"p.toml": (PATCHES + ITEMS).replace("\n", "\r\n").encode(encoding), "again.toml": PATCHES}
    v = Project(tmp_path, ONLY_RESET + 'patches = ["p.toml", "again.toml"]', files).generate().load("v201")
    text = '{"evseId":1,"type":"Later","codes":[5],"modes":["Quiet"]}'
    assert v.ResetRequest.from_json(text).to_json() == text
    assert v.StatusInfo(reason_code="x" * 30, additional_info="x" * 9999) != v.StatusInfo()
    for wrong in (text.replace("1", "0"), text.replace('"evseId":1,', ""), text.replace("5", "6")):
        with pytest.raises(InvalidPayload):
            v.ResetRequest.from_json(wrong)
    assert "Ours start at 1." in next(tmp_path.rglob("messages/provisioning.py")).read_text()


@pytest.mark.parametrize(
    ("patch", "error"),
    [
        (
            'reason = "why"\ntarget = "ResetRequest.evseID"\nrequired = true',
            "p.toml#/patch/0: the patch of 'ResetRequest.evseID' ('why') has no target: the type ResetRequest is "
            "there, but has no property 'evseID'; did you mean evseId?",
        ),
        ('version = "2.0.1"\ntarget = "Gone"\nadd_values = "A"', "no target in OCPP 2.0.1: there is no type 'Gone'"),
        ('target = "ResetRequest.evseId"\nadd_values = "A"', "does not fit its target, which is not an enum"),
        ('target = "ResetRequest.evseId[]"\nset = { minimum = 1 }', "which is not a list"),
        ('target = "ResetRequest.evseId"\nset = { maxLength = 1 }', "p.toml#/patch/0/set/maxLength: unknown keyword"),
        ('target = "ResetRequest.evseId"\nunset = "minimun"', "p.toml#/patch/0/unset: 'minimun' is not a limit"),
        ('target = "ResetRequest.evseId"\nadd = { type = "string" }', "is there already, and is different"),
        ('target = "ResetResponse.statusInfo.a"\nadd = { type = "string" }', "so write StatusInfo.a"),
        ('target = "ResetRequest.evseId[]"\nrequired = true', "leave out the []"),
        ('target = "ResetEnum"\nadd_values = "on-idle"', "p.toml#/patch/0: the patch of 'ResetEnum' cannot be applied"),
        ('target = "ResetRequest.evse_id"\nadd = { type = "string" }', "cannot be applied: name clash: 'evse_id'"),
        ('target = "StatusInfo.a"\nadd."$ref" = "#/$defs/StatusInfo"', "cannot be applied: this type contains itself"),
        ('target = "ResetRequest"\nrequired = true', "must name a property"),
        ('target = "ResetRequest.evseId"', "p.toml#/patch/0: a patch needs one of"),
        ('target = "ResetEnum"\nadd_value = "A"', "did you mean add_values?"),
    ],
)
def test_a_patch_that_cannot_be_applied_names_itself(tmp_path, patch, error):
    project = Project(tmp_path, ONLY_RESET + 'patches = "p.toml"', RESET | {"p.toml": f"[[patch]]\n{patch}"})
    assert error in project.refusal()


HOSTILE = ['a"""+str(1/0)+"""', 'a quote"', "\\", '\\"', "\\N{x} {{ 7*7 }} \x00\x1b[2J\u202e\ud800\r\x0c'''", '"' * 5]


def test_a_users_description_is_the_docstring_and_stays_text(tmp_path):
    fields = {f"f{number}": {"type": "boolean", "description": text} for number, text in enumerate(HOSTILE)}
    schema = closed(**fields) | {"description": HOSTILE[0], "deprecated": True}
    project = Project(tmp_path, ONLY_RESET, RESET | BLINK | {"in/Blink.json": schema}).generate()
    v = project.load("v201")
    assert v.BlinkRequest.__doc__.startswith(f"{HOSTILE[0]} Deprecated.")
    assert v.BlinkHandler.on_blink.__doc__.startswith(HOSTILE[0])
    assert v.ResetRequest.__doc__.startswith("PROSE")
    request = ast.parse((project.output / "v201" / "messages" / "custom.py").read_text()).body[-1]
    assert [node.value.value.strip() for node in request.body[2::2]] == HOSTILE


@pytest.mark.slow
def test_the_alliances_descriptions_are_not_used(tmp_path):
    assert ocppj("generate", "--schemas", PACKAGE / "v201", "--output", tmp_path).exit_code == 0
    ours = contents(ROOT / "generated" / "ocppj" / "v201")
    assert [name for name, content in contents(tmp_path / "v201").items() if content != ours[name]] == ["__init__.py"]
