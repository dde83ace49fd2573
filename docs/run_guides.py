"""Run each guide from top to bottom, and check that each verdict is the one that it shows."""

import argparse
import io
import re
import tempfile
from contextlib import chdir, redirect_stdout
from functools import partial
from pathlib import Path

DOCS = Path(__file__).resolve().parent
GUIDES = ["tutorial", "modes", "multilevel", "likelihood", "comparing", "refits"]
# A block of code, and then any output or picture that the page shows for it.
BLOCK = re.compile(
    r"```python\n(?P<code>.*?)```\n\n"
    r"(?:```text\n(?P<shown>.*?)```|!\[[^\]]*\]\((?P<picture>[^)]*)\))?",
    re.DOTALL,
)


def run(block, variables, update):
    """Run one block, and return its text with the present output."""
    if "pm.sample" in block["code"] and block["shown"] is None:
        exec(block["code"], variables)
        return block[0]
    with redirect_stdout(io.StringIO()) as printed:
        exec(block["code"].replace("random_seed=", "progressbar=False, random_seed="), variables)
    if block["picture"] and update:
        variables["figure"].savefig(DOCS / block["picture"], dpi=80)
    if block["shown"] is None:
        return block[0]
    print(output := printed.getvalue())
    is_report = re.search(r"print\((all\()?(diagnose|report\))", block["code"])
    if is_report and not update and output.splitlines()[0] != block["shown"].splitlines()[0]:
        raise SystemExit(f"A guide shows another verdict for:\n{block['code']}")
    return f"```python\n{block['code']}```\n\n```text\n{output}```"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--update", action="store_true", help="rewrite the outputs and pictures")
    parser.add_argument("--only", nargs="+", choices=GUIDES, default=GUIDES)
    arguments = parser.parse_args()
    update = arguments.update
    for page in (DOCS / f"{name}.md" for name in arguments.only):
        run_block = partial(run, variables={"__name__": "__main__"}, update=update)
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            text = BLOCK.sub(run_block, page.read_text(encoding="utf-8"))
        if update:
            page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
