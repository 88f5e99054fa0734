"""Build the manual as a site: `python -m docs.site.build OUTPUT`. Any warning fails it, and a broken link is one.

The pages are written for the repository, so Sphinx is given a copy. In it the README is the front page, the README's
list of pages is the navigation, and a source file that a page links to is a page too.
"""

import re
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from docs.site import reference

ROOT = Path(__file__).resolve().parents[2]
DOCS, README = ROOT / "docs", ROOT / "README.md"
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")
LANGUAGES = {".py": "python", ".toml": "toml", ".json": "json", ".html": "html", ".sql": "sql"}
UNLISTED = "---\norphan: true\n---\n\n"


def toctree(pages: list[str], *options: str) -> str:
    return "\n".join(["", "```{toctree}", *options, "", *pages, "```", ""])


def navigation(readme: str) -> str:
    """A group for each heading under "Manual", with the pages that are linked there."""
    manual = readme.partition("\n## Manual\n")[2].partition("\n## ")[0]
    groups = re.findall(r"^### (.*)\n((?:(?!### ).*\n)*)", manual, re.M)
    return "".join(toctree(LINK.findall(text), ":hidden:", f":caption: {title}") for title, text in groups)


def listing(path: Path) -> str:
    """A page that shows a file, or links to the files of a folder."""
    title = f"# `{path.relative_to(ROOT).as_posix()}`\n\n"
    if path.is_file():
        return f"{title}``````{LANGUAGES.get(path.suffix, 'text')}\n{path.read_text('utf-8')}``````\n"
    files = [each.relative_to(path).as_posix() for each in sorted(path.rglob("*")) if each.suffix in LANGUAGES]
    return title + "".join(f"- [`{name}`]({path.name}/{name})\n" for name in files)


def copy_page(page: Path, folder: Path) -> None:
    """Copy a page, and all that it links to outside docs/."""
    name = "index.md" if page == README else page.relative_to(ROOT).as_posix().removesuffix(".md") + ".md"
    copy = folder / name
    if copy.exists():
        return
    copy.parent.mkdir(parents=True, exist_ok=True)
    copy.touch()  # two pages may link to each other

    def follow(link: re.Match[str]) -> str:
        target = (page.parent / link[0]).resolve()
        if target.is_relative_to(DOCS) or not target.exists():  # Sphinx reports what is missing
            return link[0]
        copy_page(target, folder)
        return "/index.md" if target == README else f"/{target.relative_to(ROOT).as_posix().removesuffix('.md')}.md"

    text = page.read_text("utf-8") if page.suffix == ".md" else listing(page)
    if page.suffix == ".md" or page.is_dir():
        text = LINK.sub(follow, text)
    if page == README:
        text += navigation(text)
    elif not page.is_relative_to(DOCS):
        text = UNLISTED + text
    copy.write_text(text, "utf-8")


def stage(folder: Path) -> None:
    shutil.copytree(DOCS, folder / "docs", ignore=shutil.ignore_patterns("*.md", "site"))
    for page in [README, *DOCS.rglob("*.md")]:
        copy_page(page, folder)
    api = folder / "docs" / "api"
    pages = dict(reference.pages())
    for name, text in pages.items():
        children = [each for each in pages if each.startswith(f"{name}/")]
        (api / name).parent.mkdir(parents=True, exist_ok=True)
        (api / f"{name}.md").write_text(text + (toctree(children, ":titlesonly:") if children else ""), "utf-8")
    with api.with_suffix(".md").open("a", encoding="utf-8") as index:
        index.write(toctree([f"api/{name}" for name in pages if "/" not in name], ":maxdepth: 1"))


def main(output: str) -> int:
    with TemporaryDirectory() as name:
        source = Path(name, "source")
        stage(source)
        options = ["--fail-on-warning", "--quiet", "--jobs=auto", f"--conf-dir={DOCS / 'site'}"]
        return subprocess.call([sys.executable, "-m", "sphinx", *options, f"--doctree-dir={name}/read", source, output])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
