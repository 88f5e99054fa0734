"""The manual's list of rules."""

from ocppj.codegen import rule_list
from tests.rules.table import PACKAGES, TABLE, sources
from tests.support.places import ROOT


def test_the_list_is_up_to_date_and_has_every_rule_with_its_sources():
    page = (ROOT / "docs" / "rule-list.md").read_text("utf-8")
    assert page == rule_list.page(ROOT / "schemas" / "rules")
    rows = {line.split(" | ")[0].removeprefix("| "): line for line in page.replace(r"\|", "/").splitlines()}
    for name, rule in TABLE.items():
        row = rows[rule["cause"].replace("|", "/").replace("*", r"\*")]
        assert all(f"| {source} |" in row for source in sources(name).values()), name
    assert all(f"{sum(version in sources(name) for name in TABLE)} for {version}" in page for version in PACKAGES)
