"""`table.tex` compiles, whatever the labels are. These tests need pdflatex and pdftotext."""

import os
import random
import string
import subprocess
import unicodedata
from pathlib import Path

import pytest

from setpoint_gym.benchmarks._cli import main
from setpoint_gym.benchmarks._report.overview import Overview
from setpoint_gym.benchmarks._report.tables import TableColumn

pytestmark = pytest.mark.extra
DOCUMENT = r"""\documentclass{article}
\usepackage{booktabs}
\pdfpagewidth=200cm \pdfpageheight=500cm
\begin{document}
\shipout\hbox{\input{table}}
\end{document}
"""


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    """A function from a table to the text of its PDF. Fonts that TeX makes stay in its folder."""
    folder = tmp_path_factory.mktemp("latex")
    (folder / "paper.tex").write_text(DOCUMENT)

    def run(*command):
        variables = os.environ | {"TEXMFVAR": str(folder)}
        done = subprocess.run(command, cwd=folder, env=variables, capture_output=True, input=b"")
        output = done.stdout.decode(errors="replace")
        assert done.returncode == 0, output[-1000:]
        return output

    def compile_table(table):
        (folder / "table.tex").write_text(table, "utf-8")
        run("pdflatex", "-halt-on-error", "-no-shell-escape", "paper.tex")
        assert b"Missing character" not in (folder / "paper.log").read_bytes()
        return unicodedata.normalize("NFKC", run("pdftotext", "-layout", "paper.pdf", "-"))

    return compile_table


def table_of(labels):
    """Each label begins two rows, since LaTeX looks for arguments at the start of a row."""
    names = [*labels, *labels]
    column = TableColumn(labels[0], ["1.0 ± 0.1"] * len(names))
    return Overview(names, [column], [labels[0]], [labels[0]], []).latex()


@pytest.mark.usefixtures("no_figures")
def test_the_table_of_a_run_shows_its_labels(compiled, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("温度.toml").write_text("A = 0.5\nB = 1\nx_min = -2\nx_max = 2\nu_min = -1\nu_max = 1")
    labels = "PPO-λ", "H∞", "Régulateur", "[a]--b", "Ω ≤ 5%"
    policies = [f"{label}=setpoint_gym.controllers:LQR" for label in labels]
    flags = ["--plant", "温度.toml", "--episodes", "2", "--episode-steps", "2", "--out", "out"]
    assert main(["bench", *flags, "--policy", "lqr", *policies]) == 0
    text = compiled(Path("out/table.tex").read_text("utf-8")).replace(" ", "")
    for label in (*labels, "[U+6E29][U+5EA6]"):
        assert label.replace(" ", "") in text


def test_greek_letters_are_set_as_themselves(compiled):
    letters = "αβγδεζηθικλμνξπρστυφχψωΓΘΛΞΠΣΥΦΨΩ"
    assert letters in compiled(table_of([letters])).replace(" ", "")


def test_any_text_compiles(compiled):
    generator = random.Random(0)
    # LaTeX knows many of these by name, and yet cannot set them in its default font.
    known = [*range(0xA0, 0x500), *range(0x1D00, 0x1F00), *range(0x2000, 0x2300)]
    codes = known + generator.sample(range(0x110000), 2000)
    characters = "".join(filter(str.isprintable, map(chr, codes)))
    labels = [characters[start : start + 40] for start in range(0, len(characters), 40)]
    labels += [*string.punctuation, r"\end{tabular}", "^^M", "  [1em]", "e\u0301\u0301"]
    labels += ["".join(generator.choices(string.punctuation + " aλ", k=8)) for _ in range(50)]
    assert compiled(table_of(labels)).count("1.0") == 2 * len(labels)
