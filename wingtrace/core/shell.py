"""Commands that a user can paste."""

import os
import shlex
import subprocess


def command_line(*words: object) -> str:
    texts = ["wingtrace", *map(str, words)]
    return subprocess.list2cmdline(texts) if os.name == "nt" else shlex.join(texts)
