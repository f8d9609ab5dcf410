"""The text of a formula: which covariates it names, and whether it is plain arithmetic."""

import ast
import builtins
import keyword
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

import formulaic
from formulaic.transforms import TRANSFORMS

from ppql._base.errors import PpqlError
from ppql._base.notes import listing

_QUOTED = re.compile(r"""(`[^`]*`|"[^"]*"|'[^']*')""")
_PLAIN_CALLS = re.compile(
    r"C|I|Q|abs|bs|cc|center|cr|cs|exp|exp10|exp2|log|log10|log2|poly|scale|standardize"
    r"|Treatment|Poly|Sum|Helmert|Diff|contr\.(treatment|SAS|sum|poly|helmert|diff)"
    r"|np\.(abs|clip|cos|deg2rad|exp|hypot|log|log10|log1p|log2|maximum|minimum|pi|radians|sin"
    r"|sqrt|square|tan|tanh|where)"
)
_PLAIN_NODES = (
    *(ast.Expression, ast.Call, ast.keyword, ast.Name, ast.Attribute, ast.Constant, ast.List),
    *(ast.Tuple, ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
    ast.Load,
)


class Parsed(NamedTuple):
    """``factors`` are the covariates that stand alone in C()."""

    text: str
    terms: Any
    variables: tuple[str, ...]
    factors: tuple[str, ...]


def quoted(name: str) -> str:
    """A covariate's name as a formula must spell it to take it as text."""
    if "`" in name:
        raise PpqlError(f"A formula cannot name {name!r}, since it has a backtick. Rename it.")
    is_bare = name.isidentifier() and not keyword.iskeyword(name)
    return name if is_bare and unicodedata.is_normalized("NFKC", name) else f"`{name}`"


def parse(formula: str, names: Collection[str]) -> Parsed:
    """Read a formula over the named covariates, without evaluating it."""
    if not isinstance(formula, str):
        raise PpqlError(f'The formula comes first, as text such as "pH + K", not {formula!r}.')
    text = _with_quotes(formula.strip().removeprefix("~").strip(), names) or "1"
    try:
        terms = formulaic.Formula(text)
        if not isinstance(terms, formulaic.SimpleFormula):
            raise PpqlError(
                f"The formula {formula!r} has more than one part. Give only the right-hand side."
            )
        uses = [use for term in terms for factor in term.factors for use in _uses(factor, names)]
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise PpqlError(
            f"The formula {formula!r} cannot be read: {str(error).splitlines()[0].rstrip('.')}. "
            "Join terms with +, and put odd names in backticks: pH + `soil depth`."
        ) from error
    variables = tuple(dict.fromkeys(name for name, _ in uses))
    unknown = [name for name in variables if name not in names]
    if unknown:
        raise PpqlError(
            f"The formula names {listing(unknown)}, but the covariates are {listing(names)}. "
            "Correct the name, or add that covariate."
        )
    return Parsed(text, terms, variables, tuple(name for name, is_factor in uses if is_factor))


def _with_quotes(text: str, names: Collection[str]) -> str:
    """Backticks round each odd name, unless it could be read as a formula of other names."""
    for name in sorted(names, key=len, reverse=True):
        words = re.findall(r"[^\W\d]\w*", name)
        if "`" in name or quoted(name) == name or (words != [name] and set(words) <= set(names)):
            continue
        pattern = re.compile(rf"`[^`]*`|(?<![\w.\"'])({re.escape(name)})(?![\w.\"'])")
        text = pattern.sub(lambda match: f"`{match[1]}`" if match[1] else match[0], text)
    return _QUOTED.sub(_for_python, text)


def _for_python(match: re.Match[str]) -> str:
    """Within a call, formulaic cannot take a name that Python reserves or would respell."""
    name, before = match[0][1:-1], _QUOTED.sub("", match.string[: match.start()])
    is_within = len(re.findall(r"[({]", before)) > len(re.findall(r"[)}]", before))
    return f"`{alias(name)}`" if match[0][0] == "`" and is_within else match[0]


def alias(name: str) -> str:
    """The name, or a stand-in where Python reserves it or would respell it."""
    return unicodedata.normalize("NFKC", name) + "_" * keyword.iskeyword(name)


def _tree(expression: str) -> ast.Expression:
    """The syntax of a Python factor, with `names` turned into Q("names")."""
    parts = _QUOTED.split(expression)
    code = "".join(f"Q({part[1:-1]!r})" if part.startswith("`") else part for part in parts)
    return ast.parse(code.strip(), mode="eval")


def _named(node: ast.AST) -> str | None:
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "Q" and node.args:
        return str(getattr(node.args[0], "value", None))
    return node.id if isinstance(node, ast.Name) else None


def _uses(factor: Any, names: Collection[str]) -> Iterator[tuple[str, bool]]:
    own = {alias(name): name for name in names} | {name: name for name in names}
    if factor.eval_method.value == "lookup":
        yield own.get(factor.expr, factor.expr), False
    if factor.eval_method.value != "python":
        return
    nodes = list(ast.walk(_tree(factor.expr)))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    functions = {id(call.func) for call in calls}
    wrapped = {id(call.args[0]) for call in calls if ast.unparse(call.func) == "C" and call.args}
    for node in nodes:
        name = _named(node)
        if name is None or id(node) in functions:
            continue
        if name in own or not (name in TRANSFORMS or hasattr(builtins, name)):
            yield own.get(name, name), id(node) in wrapped


def variables_of(term: Any, names: Collection[str]) -> set[str]:
    return {name for factor in term.factors for name, _ in _uses(factor, names)}


def is_plain(terms: Any) -> bool:
    """Whether a formula holds only arithmetic and well-known transforms."""
    expressions = (f.expr for t in terms for f in t.factors if f.eval_method.value == "python")
    return all(_is_plain(node) for text in expressions for node in ast.walk(_tree(text)))


def _is_plain(node: ast.AST) -> bool:
    if isinstance(node, ast.Call | ast.Attribute):
        return bool(_PLAIN_CALLS.fullmatch(ast.unparse(getattr(node, "func", node))))
    return isinstance(node, _PLAIN_NODES)


def spelled(terms: Iterable[Any]) -> str:
    """The text of a formula with just these terms."""

    def spell(factor: Any) -> str:
        if factor.eval_method.value == "python":
            is_call = isinstance(_tree(factor.expr).body, ast.Call)
            return factor.expr if is_call else f"{{{factor.expr}}}"
        return quoted(factor.expr) if factor.eval_method.value == "lookup" else factor.expr

    texts = [":".join(map(spell, term.factors)) for term in terms]
    return " + ".join(texts[1:] or texts) if texts[:1] == ["1"] else " + ".join(["0", *texts])
