"""The files of the command `paper`, with the paper's numbers beside the recomputed numbers."""

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..._core.files import atomic_write, atomic_write_together, lock_folder, write_text
from ..._core.progress import progress
from ..._core.text import markdown_table
from ..._version import __version__
from .._scoring import Estimate
from . import results as paper
from .earlier import RESULTS_FILE, keep_if_different, stored_results
from .figures import FIGURES

VERSION = 1
"""The version of the format of results.json."""


def reproduce(out: Path, sample: dict[str, int], suffix: str) -> tuple[str, Path | None]:
    """Write the figures, tables.md and results.json into the folder `out`.

    `sample` holds the episodes, steps and seed for Φ, and `suffix` is the figures' file type.
    Returns the text of tables.md, and the folder to which different earlier results were copied, or
    None.
    """
    with lock_folder(out), atomic_write_together(out) as new, progress("paper") as report:
        stored_results(out)  # refuses another command's results.json before the work begins
        facts = {}
        table_1 = []
        for case in paper.INTEGRATORS:
            report(f"table 1, {case.title}")
            facts[case.title] = paper.facts(case)
            table_1 += paper.comparisons(case, case.tracking, **sample)
        report("table 2")
        table_2 = paper.comparisons(paper.LIMON, lambda _: paper.LIMON.contractive(), **sample)
        text = _document(facts, table_1, table_2, sample)
        record = {
            "version": VERSION,
            "setpoint_gym": __version__,
            **sample,
            "facts": facts,
            "table_1": [asdict(row) for row in table_1],
            "table_2": [asdict(row) for row in table_2],
        }
        write_text(new / "tables.md", text)
        write_text(new / RESULTS_FILE, json.dumps(record, indent=1) + "\n")
        for name, draw in FIGURES.items():
            report(name)
            with atomic_write(new / f"{name}.{suffix}") as temporary:
                draw().savefig(temporary, dpi=130)
        kept = keep_if_different(out, new)
    return text, kept


def _document(
    facts: dict[str, dict[str, Any]],
    table_1: list[paper.Comparison],
    table_2: list[paper.Comparison],
    sample: dict[str, int],
) -> str:
    """Return the text of tables.md."""
    method = (
        f"Φ is the mean over {sample['episodes']} starts, uniform on S_∞ (seed {sample['seed']}), "
        f"of {sample['steps']} steps toward the origin.\n± gives 95% intervals. Differences are "
        "paired, and the floor is the least Φ that any inputs achieve. The setpoint is fixed, "
        "so the floor foresees nothing."
    )
    parts = [
        "## The double integrator's sets and gain",
        _facts_table(facts),
        f"## Table 1: the double integrator, layered MPC with N = {paper.PRINTED.horizon}",
        _phi_table("MPCT", table_1, paper.PAPER_TABLE_1, paper.PAPER_HORIZON),
        f"## Table 2: Limon's plant, layered MPC with N = {paper.LIMON.horizon}",
        _phi_table("contractive MPC", table_2, paper.PAPER_TABLE_2, paper.LIMON.horizon),
        method,
    ]
    return "\n\n".join(parts) + "\n"


def _facts_table(facts: dict[str, dict[str, Any]]) -> str:
    """Return a table of the paper's claims on the double integrator, beside recomputed values.

    The values are given for the input matrix B as the paper prints it, and for its transpose.
    """
    N = paper.PRINTED.horizon
    long = paper.PAPER_HORIZON
    switch = paper.SWITCH_STEP
    rows = [["", "paper", *facts]]

    def add(label: str, claim: object, key: str, show: Callable[[Any], str] = str) -> None:
        rows.append([label, str(claim), *(show(found[key]) for found in facts.values())])

    def add_gain(label: str, key: str, claims: Sequence[str]) -> None:
        for index, claim in enumerate(claims):
            shown = (_numbers(found[key][index]) for found in facts.values())
            rows.append([f"{label}, row {index + 1}", claim, *shown])

    add("sets S_kN up to S_∞", paper.PAPER_SETS, "sets")
    add("S_N within the interior of S_N+1", "yes", "contractive", lambda on: "yes" if on else "no")
    add(f"layer of {paper.START}", "outermost", "start_layer")
    add_gain("LQR gain, R = 2 I", "gain", [_numbers(row) for row in paper.PAPER_GAIN])
    add_gain("LQR gain, R = I", "gain_with_R_1", ["", ""])
    add("MPCT's covering horizon, R = 2 I", long, "covering_horizon")
    add("MPCT's covering horizon, R = I", "", "covering_horizon_with_R_1")
    add(f"MPCT's share of S_∞, N = {N}", "", "share_with_short_horizon", "{:.1%}".format)
    add(f"MPCT's share of S_∞, N = {long}", "100%", "share_with_long_horizon", "{:.3%}".format)
    for index, T in enumerate(paper.OFFSET_WEIGHTS):
        errors = (f"{found['distance_at_switch'][index]:.4f}" for found in facts.values())
        rows.append([f"error at step {switch}, T = {T:g} I", "not yet 0", *errors])
    return markdown_table(rows)


def _phi_table(
    rival: str, rows: list[paper.Comparison], printed: tuple[float, float], horizon: int
) -> str:
    """Return a table of Φ for the layered MPC and for the controller named `rival`.

    `printed` holds the Φ that the paper prints for the layered MPC and for the rival. `horizon` is
    the rival's horizon in the paper.
    """

    def shown(value: Estimate, sign: str = "") -> str:
        return f"{value.mean:{sign}.3f} ± {value.margin:.3f}"

    layered, other = printed
    claims = [f"{layered:.4f}", f"{other:.4f}", str(horizon), f"{layered - other:+.4f}"]
    table = [
        ["", "T", "layered MPC", rival, "its N", "difference", "floor"],
        ["paper", "not given", *claims, ""],
    ]
    for row in rows:
        scores = [shown(row.layered), shown(row.rival), str(row.rival_horizon)]
        difference = shown(row.difference, "+")
        table.append([row.plant, f"{row.T:g} I", *scores, difference, f"{row.floor:.3f}"])
    return markdown_table(table)


def _numbers(row: Sequence[float]) -> str:
    return ", ".join(f"{value:.4f}" for value in row)
