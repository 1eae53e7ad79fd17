"""Running the commands of a page in docs/, as a shell would."""

import os
import re
import shlex
from glob import glob
from pathlib import Path
from string import Template

DOCS = Path(__file__).parents[1] / "docs"


def commands_in(page):
    """The words of each line of its sh blocks, with variables and wildcards filled in."""
    blocks = re.findall(r"(?s)```sh\n(.*?)```", (DOCS / page).read_text("utf-8"))
    variables = {}
    for line in "".join(blocks).replace("\\\n", "").splitlines():
        if setting := re.fullmatch(r"(\w+)=(\S+)", line):
            variables[setting[1]] = setting[2]
            continue
        words = shlex.split(Template(line).substitute(variables))
        yield [own for word in words for own in (sorted(glob(word)) if "*" in word else [word])]  # noqa: PTH207


def follow(cli, page, demo=None, added=None):
    """Each command's summary. `demo` fills the demo's folder, and `added` options save time."""
    summaries = {}
    for program, *words in commands_in(page):
        if program == "cd":
            os.chdir(words[0])
        elif words[0] == "demo":
            assert cli.raw(*words, "--help").exit_code == 0
            demo(words[1])
        else:
            assert program == "wingtrace"
            name = " ".join(words[: 1 + (words[0] in ("calibrate", "landmarks"))])
            summaries[name] = cli(*words, *(added or {}).get(name, ()))
    return summaries


def missing_files(page):
    """Those that its prose names, and that are nowhere in the working folder."""
    prose = re.sub(r"(?s)```.*?```|`.*?`|\(.*?\)", "", (DOCS / page).read_text("utf-8"))
    names = re.findall(r"[\w/]+\.(?:csv|html|mp4|toml|trc)", prose)
    assert names
    return [name for name in names if not list(Path().rglob(name))]
