import re

import pytest

from tests.walkthroughs import DOCS
from wingtrace.pipeline.project import PROJECT_KEYS, RECORDING_KEYS, read_project
from wingtrace.pipeline.stages import STAGES

PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]


def anchors_in(page):
    titles = re.findall(r"(?m)^#+ (.*)", page.read_text("utf-8"))
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_every_link_leads_somewhere_and_every_page_is_in_the_readme():
    broken = []
    for page in PAGES:
        for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors_in(target)):
                broken.append((page.name, name, anchor))
    assert broken == []
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def test_every_key_of_a_project_is_documented():
    page = (DOCS / "projects.md").read_text("utf-8")
    every = {*PROJECT_KEYS, *RECORDING_KEYS} - {"recording"}
    every = every.union(*(stage.keys for stage in STAGES.values()))
    assert [key for key in sorted(every) if f"`{key}" not in page] == []


@pytest.mark.parametrize(("block", "names"), [(0, ["dusk"]), (1, ["june-20", "june-21"])])
def test_the_projects_that_are_shown_can_be_read(tmp_path, block, names):
    text = re.findall(r"(?s)```toml\n(.*?)```", (DOCS / "projects.md").read_text("utf-8"))[block]
    for night in ("june-20", "june-21"):
        (folder := tmp_path / "nights" / night).mkdir(parents=True)
        (folder / "cam1.mp4").touch()
    (tmp_path / "project.toml").write_text(text)
    assert [own.name for own in read_project(tmp_path).recordings] == names


def test_one_command_reruns_every_benchmark():
    rerun = (DOCS.parent / "benchmarks" / "everything.py").read_text("utf-8")
    named = set(re.findall(r"benchmarks/(\w+\.py)", (DOCS / "benchmarks.md").read_text("utf-8")))
    assert [name for name in sorted(named - {"everything.py"}) if f'"{name}' not in rerun] == []
