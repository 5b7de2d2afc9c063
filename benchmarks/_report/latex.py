"""Any text as LaTeX that compiles with no package, in pdfLaTeX as in XeLaTeX and LuaLaTeX."""

import re
import unicodedata

_CHARACTER = r"\setpointgymchar"
_DEFINITION = r"""% Sets a character if the document can, and else shows its code point.
\providecommand{\setpointgymchar}[2]{{%
  \def\TextSymbolUnavailable##1{[U+#1]}%
  \ifdefined\Umathchar #2\else\ifcsname u8:\detokenize{#2}\endcsname #2\else[U+#1]\fi\fi}}%"""

_TEXT = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    '"': r"\texttt{\char34}",
    "–": "--",
    # At the start of a row, these two would be arguments of the line break before it.
    "[": "{[}",
    "*": "{*}",
}
_MATHEMATICS = {
    "<": "<", ">": ">", "|": "|", "−": "-", "±": r"\pm", "×": r"\times", "·": r"\cdot",
    "≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "≈": r"\approx", "∞": r"\infty", "→": r"\to",
    "∂": r"\partial", "∇": r"\nabla", "ℓ": r"\ell", "‖": r"\|", "∆": r"\Delta", "µ": r"\mu",
    "α": r"\alpha", "β": r"\beta", "γ": r"\gamma", "δ": r"\delta", "ε": r"\varepsilon",
    "ϵ": r"\epsilon", "ζ": r"\zeta", "η": r"\eta", "θ": r"\theta", "ϑ": r"\vartheta",
    "ι": r"\iota", "κ": r"\kappa", "λ": r"\lambda", "μ": r"\mu", "ν": r"\nu", "ξ": r"\xi",
    "ο": "o", "π": r"\pi", "ρ": r"\rho", "σ": r"\sigma", "ς": r"\varsigma", "τ": r"\tau",
    "υ": r"\upsilon", "φ": r"\varphi", "ϕ": r"\phi", "χ": r"\chi", "ψ": r"\psi", "ω": r"\omega",
    "Γ": r"\Gamma", "Δ": r"\Delta", "Θ": r"\Theta", "Λ": r"\Lambda", "Ξ": r"\Xi", "Π": r"\Pi",
    "Σ": r"\Sigma", "Υ": r"\Upsilon", "Φ": r"\Phi", "Ψ": r"\Psi", "Ω": r"\Omega",
}  # fmt: skip
_GREEK_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True))
_SCRIPTS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}
_LIGATURE = re.compile(r"--|''|,,|[`!?]`")
"""Pairs that TeX would join into another character."""


def in_latex(text: str) -> str:
    """The text must be printable, and what `definitions` gives for it must come first."""
    text = unicodedata.normalize("NFC", text)
    return "".join(
        _character(character) + ("{}" if _LIGATURE.match(text, position) else "")
        for position, character in enumerate(text)
    )


def definitions(latex: str) -> list[str]:
    """Those that a result of `in_latex` needs. Most need none."""
    return [_DEFINITION] if _CHARACTER in latex else []


def _character(character: str) -> str:
    if character in _TEXT:
        return _TEXT[character]
    if character in _MATHEMATICS:
        return f"${_MATHEMATICS[character]}$"
    if character in _GREEK_LIKE_LATIN:
        return _GREEK_LIKE_LATIN[character]
    if character.isascii():
        return character
    form = unicodedata.decomposition(character).partition(" ")[0]
    if form in _SCRIPTS:
        return f"{_SCRIPTS[form]}{{{in_latex(unicodedata.normalize('NFKC', character))}}}"
    return f"{_CHARACTER}{{{ord(character):04X}}}{{{character}}}"
