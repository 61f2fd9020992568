"""Running a guide as a reader would. The pictures of the guides are drawn from this too."""

import re
import shlex

from tests.support import ROOT


def run_guide(name, command):
    """Run its code in order, in the current folder. Return the variables that it defines."""
    names, text = {}, (ROOT / f"docs/guides/{name}.md").read_text("utf-8")
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", text, re.S):
        if language == "python":
            exec(code, names)
        else:
            for line in code.splitlines():
                command(*shlex.split(line)[1:])
    return names
