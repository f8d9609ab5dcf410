"""Reading a formula. Each factor becomes one tree, which is what is checked and evaluated.

formulaic splits the text and expands the operators, but is given a stand-in for every factor.
It would run the factors as Python, some of them even while parsing.
"""

import ast
import builtins
import keyword
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import formulaic
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.types import ASTNode, Factor, Term

from ppql._base.notes import PpqlError, listing
from ppql._design import transforms
from ppql._design.r_syntax import CONSTANTS, for_call, for_syntax
from ppql._design.transforms import FUNCTIONS, PLAIN
from ppql._io.values import Role

_QUOTED = re.compile(r"""(`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')""")
_MODULES = "np", "contr"
# What the constant term is called, in tables and in a formula.
_CONSTANT = "Intercept", "1"
_LOGICAL = ast.Compare, ast.Call, ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert
_ORDERING = ast.Lt | ast.LtE | ast.Gt | ast.GtE
_PLAIN_NODES = (
    *(ast.Constant, ast.List, ast.Tuple, ast.BinOp, ast.UnaryOp, ast.Load),
    *(ast.operator, ast.unaryop, ast.cmpop),
)

_NUMERIC = (
    *("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "radians"),
    *("scale", "center", "standardize", "poly", "s", "bs", "ns", "cr", "cs", "cc"),
)

_OPERATOR_OR_NUMBER = re.compile(r"[-+*/:^~|]+|[()\[\]]|[0-9]+\.?[0-9]*|\.[0-9]+")


class Leaf(ast.expr):
    """A covariate in the tree, so that its name is never read as code."""

    _fields = ("name",)
    name: str


@dataclass(frozen=True, eq=False)
class Expression:
    """``label`` names the factor's columns, and ``spelling`` stands for it in a formula."""

    label: str
    spelling: str
    tree: ast.expr

    @property
    def variables(self) -> list[str]:
        return [node.name for node in ast.walk(self.tree) if isinstance(node, Leaf)]

    def alone_in(self, *functions: str) -> list[str]:
        """The covariates that are the whole first argument of one of these functions."""
        calls = (n for n in ast.walk(self.tree) if isinstance(n, ast.Call) and n.args)
        wrapped = (call.args[0] for call in calls if dotted(call.func) in functions)
        return [node.name for node in wrapped if isinstance(node, Leaf)]

    @property
    def numbers(self) -> list[str]:
        """The covariates on which it does arithmetic."""
        operands = []
        for node in ast.walk(self.tree):
            if isinstance(node, ast.BinOp):
                operands += [node.left, node.right]
            elif isinstance(node, ast.UnaryOp):
                operands.append(node.operand)
            elif isinstance(node, ast.Compare) and isinstance(node.ops[0], _ORDERING):
                limit = getattr(node.comparators[0], "value", None)
                operands += [node.left] if isinstance(limit, int | float) else []
            elif isinstance(node, ast.Call) and dotted(node.func).removeprefix("np.") in _NUMERIC:
                operands += node.args[:1]
        return [node.name for node in operands if isinstance(node, Leaf)]

    @property
    def smooths(self) -> list[ast.Call]:
        """Its calls of s."""
        calls = (node for node in ast.walk(self.tree) if isinstance(node, ast.Call))
        return [call for call in calls if dotted(call.func) == "s"]

    @property
    def is_plain(self) -> bool:
        """Whether it holds only arithmetic and well-known transforms."""
        return _is_plain(self.tree)


def dotted(node: ast.AST) -> str:
    """A name such as np.log, or nothing if the node is anything else."""
    if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
        return f"{node.value.id}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else ""


def _is_plain(node: ast.AST) -> bool:
    if isinstance(node, ast.Name | ast.Attribute):
        return bool(PLAIN.fullmatch(dotted(node)))
    if isinstance(node, ast.Call):
        is_allowed = bool(PLAIN.fullmatch(dotted(node.func)))
    elif isinstance(node, ast.Compare):
        is_allowed = len(node.ops) == 1
    elif isinstance(node, ast.keyword):
        is_allowed = node.arg is not None and not node.arg.startswith("_")
    else:
        is_allowed = isinstance(node, (*_PLAIN_NODES, Leaf))
    return is_allowed and all(map(_is_plain, ast.iter_child_nodes(node)))


def quoted(name: str) -> str:
    """A covariate's name as a formula must spell it to take it as text."""
    if "`" in name:
        raise PpqlError(f"A formula cannot name {name!r}, since it has a backtick. Rename it.")
    return name if name.isidentifier() and _alias(name) == name else f"`{name}`"


def _alias(name: str) -> str:
    """How a name appears within a call, where Python reserves it or would respell it."""
    return f"{name}_" if keyword.iskeyword(name) else unicodedata.normalize("NFKC", name)


def covariate(name: str, names: Collection[str]) -> Expression:
    """A factor that is just a name."""
    label = f"`{name}`" if name in _CONSTANT else name
    return Expression(label, quoted(name), _leaf(name, names))


def _leaf(name: str, names: Collection[str]) -> Leaf:
    leaf = Leaf()
    leaf.name = name if name in names else {_alias(n): n for n in names}.get(name, name)
    return leaf


def code(text: str, names: Collection[str]) -> Expression:
    """A factor that is Python, with any odd names in backticks."""
    prefix = "q" * (1 + max(map(len, re.findall("q+", text)), default=1))
    parts = _QUOTED.split(text)
    hidden = {
        f"{prefix}{i}_": part[1:-1] for i, part in enumerate(parts) if i % 2 and part[0] == "`"
    }
    parts = [f" {prefix}{i}_ " if f"{prefix}{i}_" in hidden else p for i, p in enumerate(parts)]
    tree = ast.parse("".join(parts).strip(), mode="eval").body
    if any(map(_is_power_in_r, ast.walk(tree))):
        parts[::2] = [part.replace("^", "**") for part in parts[::2]]
        tree = ast.parse("".join(parts).strip(), mode="eval").body
    tree = _joined_as_in_r(parts) or tree

    def spell(node: ast.AST) -> str:
        return re.sub(rf"{prefix}\d+_", shown, ast.unparse(node).replace("\n", " "))

    def shown(match: re.Match[str]) -> str:
        name = hidden.get(match[0], match[0])
        return f"`{name if _alias(name) in names else _alias(name)}`"

    label = spell(tree)
    spelling = label if isinstance(tree, ast.Call) else f"{{{label}}}"
    return Expression(label, spelling, _Resolved(names, hidden, spell).visit(tree))


def _is_power_in_r(node: ast.AST) -> bool:
    """Whether this is a ^ that cannot be Python's, which joins two conditions."""
    return (
        isinstance(node, ast.BinOp)
        and isinstance(node.op, ast.BitXor)
        and not all(isinstance(getattr(n, "op", n), _LOGICAL) for n in (node.left, node.right))
    )


def _joined_as_in_r(parts: list[str]) -> ast.expr | None:
    """The tree in which & and | join whole comparisons, if they join nothing else.

    Python would read a > 2 & b > 2 as a > (2 & b) > 2. Its and and or bind as R's signs do.
    """
    worded = [*parts]
    worded[::2] = [part.replace("&", " and ").replace("|", " or ") for part in parts[::2]]
    if worded == parts:
        return None
    tree = ast.parse("".join(worded).strip(), mode="eval").body
    joined = (v for node in ast.walk(tree) if isinstance(node, ast.BoolOp) for v in node.values)
    return _Signed().visit(tree) if all(map(_is_condition, joined)) else None


def _is_condition(node: ast.expr) -> bool:
    if isinstance(node, ast.Compare):
        return any(isinstance(part, ast.Name) for part in ast.walk(node.left)) or (
            not isinstance(node.comparators[0], ast.Constant)
        )
    return isinstance(node, ast.BoolOp) or isinstance(getattr(node, "op", node), _LOGICAL)


class _Signed(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda a, b: ast.BinOp(a, sign, b), map(self.visit, node.values))


class _Resolved(ast.NodeTransformer):
    """Tells covariates from functions by where they stand, so that the two may share a name."""

    def __init__(
        self, names: Collection[str], hidden: Mapping[str, str], spell: Callable[[ast.AST], str]
    ) -> None:
        self._leaf, self._names = partial(_leaf, names=names), names
        self._hidden, self._spell = hidden, spell

    def visit_Name(self, node: ast.Name) -> ast.expr:
        leaf = self._leaf(self._hidden.get(node.id, node.id))
        if leaf.name in self._names or node.id in self._hidden:
            return leaf
        if remedy := CONSTANTS.get(node.id):
            raise PpqlError(f"A formula does not know {node.id}. Write {remedy}.")
        return node if _is_function(node.id) else leaf

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        is_module = isinstance(node.value, ast.Name) and node.value.id in _MODULES
        return node if is_module else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        if not isinstance(function, ast.Name):
            return self.generic_visit(node)
        first = node.args[0] if node.args else ast.Constant(...)
        if function.id == "Q" and isinstance(first, ast.Constant):
            return self._leaf(str(first.value))
        if not _is_function(function.id):
            known = listing(sorted(name for name in FUNCTIONS if PLAIN.fullmatch(name)))
            raise PpqlError(
                f"A formula has no function {self._spell(function)}. "
                + (self._advice(function.id, node) or f"Use NumPy as np, or one of {known}.")
            )
        if function.id == "poly" and node.args[1:] and self._is_covariate(node.args[1]):
            raise PpqlError(f"In a formula, poly takes one covariate. {self._advice('poly', node)}")
        if function.id == "log" and (len(node.args) > 1 or node.keywords):
            raise PpqlError(
                "In a formula, log takes no base. Write log10(z), or I(log(z) / log(3))."
            )
        if function.id == "s" and (len(node.args) != 1 or any(k.arg != "k" for k in node.keywords)):
            raise PpqlError(
                "In a formula, s takes one covariate, and its smoothness is chosen for you. Write "
                "s(z), or s(z, k=20) for more knots. There is no need for s(x, y): the clustering "
                "is allowed for already."
            )
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(argument) for argument in node.keywords]
        return node

    def _is_covariate(self, node: ast.expr) -> bool:
        name = self._hidden.get(node.id, node.id) if isinstance(node, ast.Name) else None
        return name in self._names

    def _advice(self, name: str, call: ast.Call) -> str | None:
        options = {str(option.arg): self._spell(option.value) for option in call.keywords}
        return for_call(name, list(map(self._spell, call.args)), options)


def _is_function(name: str) -> bool:
    return name in FUNCTIONS or hasattr(builtins, name)


class Parsed(NamedTuple):
    """``factors`` are the covariates that stand alone in C().

    If it is not trusted, its cost is bounded by the ``columns`` that it is expected to give.
    """

    text: str
    terms: Any
    variables: tuple[str, ...]
    factors: tuple[str, ...]
    is_trusted: bool
    columns: int

    def role(self, name: str) -> Role:
        """What the formula makes of a variable; None if it only stands bare."""
        uses = [factor for factor in expressions(self.terms) if name in factor.variables]
        if name in self.factors:
            return "classes"
        if any(name in factor.alone_in("I") for factor in uses):
            return "literal"
        if any(name in factor.numbers for factor in uses):
            return "number"
        return None if all(isinstance(factor.tree, Leaf) for factor in uses) else "plain"

    @property
    def lines(self) -> set[str]:
        """The variables that get one slope, as they are or rescaled."""
        bare = {f.tree.name for f in expressions(self.terms) if isinstance(f.tree, Leaf)}
        return bare | self.alone_in("scale", "center", "standardize")

    def alone_in(self, *functions: str) -> set[str]:
        return {name for f in expressions(self.terms) for name in f.alone_in(*functions)}

    def without(self, *dropped: Any) -> "Parsed":
        """The same formula less some terms."""
        terms = [term for term in self.terms if term not in dropped]
        return _parsed(_spelled(terms), terms, self.is_trusted, self.columns)

    def named_as(self, names: Collection[str]) -> "Parsed":
        """With a saved fit's names of terms: older ones have backticks round code with a colon."""
        terms = []
        for term in self.terms:
            older = Term(
                Factor(f.expr, eval_method=f.eval_method, metadata=f.metadata) for f in term.factors
            )
            terms.append(older if str(older) in names else term)
        return self._replace(terms=formulaic.SimpleFormula(terms))


class _Code(Factor):
    """A factor whose label needs no backticks round it, whatever it holds."""

    def __repr__(self) -> str:
        return self.expr


# Formulas of one shape share a skeleton, whatever their covariates.
_tree_of, _terms_of = lru_cache(DefaultFormulaParser().get_ast), lru_cache(formulaic.Formula)


def parse(
    formula: str,
    names: Collection[str],
    *,
    is_trusted: bool = True,
    is_new: bool = True,
    columns: int = 50,
) -> Parsed:
    """Read a formula over the named covariates, without evaluating it.

    Only a new one is refused for a likely slip: one that was fitted stands as it is.
    """
    if not isinstance(formula, str):
        raise PpqlError(f'The formula comes first, as text such as "pH + K", not {formula!r}.')
    if not is_trusted:
        transforms.require_short(formula, columns)
    text = _with_quotes(formula.strip().removeprefix("~").strip(), names) or "1"
    try:
        skeleton, factors = _skeleton(text, names)
        if not (is_trusted or all(factor.is_plain for factor in factors.values())):
            raise PpqlError(
                f"The saved formula {formula!r} is more than arithmetic and standard transforms, "
                "so it was not run. If you trust it, use ppql.load(path, trust=True)."
            )
        tree = _tree_of(skeleton)
        if not is_trusted:
            transforms.require_few_terms(tree, columns)
        terms = _terms_of(skeleton)
        if not isinstance(terms, formulaic.SimpleFormula):
            raise PpqlError(
                f"The formula {formula!r} has more than one part. Give only the right-hand side. "
                "To explain a mark, such as death, use fit_marks."
            )
        if is_new:
            _refuse_lost_powers(tree, factors)
    except PpqlError:
        raise
    except Exception as error:
        cause = (str(error) or type(error).__name__).splitlines()[0].rstrip(".")
        cause = re.sub(r"\bf\d+\b", "…", cause)
        remedy = "Join terms with +, and put odd names in backticks: pH + `soil depth`."
        if "scaling" in cause:
            cause, remedy = "a number is not a term", "Put arithmetic within I(), as in I(z / 2)."
        raise PpqlError(
            f"The formula {formula!r} cannot be read: {cause}. {for_syntax(text) or remedy}"
        ) from error
    parsed = _parsed(text, [_restored(term, factors) for term in terms], is_trusted, columns)
    _refuse_buried_smooths(parsed.terms)
    unknown = [name for name in parsed.variables if name not in names]
    if unknown:
        raise PpqlError(
            f"The formula names {listing(unknown)}, but the covariates are {listing(names)}. "
            "Correct the name, or add that covariate."
            + (" The time itself needs time=." if {"time", "season"} & {*unknown} else "")
        )
    return parsed


def _with_quotes(text: str, names: Collection[str]) -> str:
    """Backticks round each odd name, unless it could be read as a formula of other names."""
    for name in sorted(names, key=len, reverse=True):
        words = re.findall(r"[^\W\d]\w*", name)
        if "`" in name or quoted(name) == name or (words != [name] and set(words) <= set(names)):
            continue
        pattern = re.compile(rf"`[^`]*`|(?<![\w.\"'])({re.escape(name)})(?![\w.\"'])")
        text = pattern.sub(lambda match: f"`{match[1]}`" if match[1] else match[0], text)
    return text


def _skeleton(text: str, names: Collection[str]) -> tuple[str, dict[str, Expression]]:
    """The formula as stand-ins, operators and numbers, and the factor of each stand-in."""
    words, stand_ins, factors = [], dict[str, str](), dict[str, Expression]()
    for token in tokenize(text):
        word, kind = token.token, token.kind and token.kind.value
        if kind in ("name", "python"):
            factor = (covariate if kind == "name" else code)(word, names)
            word = stand_ins.setdefault(factor.label, f"f{len(stand_ins)}")
            if factors.setdefault(word, factor).variables != factor.variables:
                raise name_taken(factor.label)
        elif word == "in":
            word = "%in%"
        elif word == ".":
            every = " + ".join(quoted(name) for name in names if name not in ("x", "y"))
            raise PpqlError(f"A formula has no dot for all the covariates. Write {every or 1}.")
        elif not _OPERATOR_OR_NUMBER.fullmatch(word):
            raise SyntaxError(f"{word!r} has no meaning outside a call such as I(z > 1)")
        words.append(word)
    return " ".join(words), factors


def name_taken(name: str) -> PpqlError:
    return PpqlError(
        f"{name!r} is the name of a covariate, and of another term of the formula. For the "
        f"covariate, write I({quoted(name)})."
    )


def _refuse_lost_powers(node: Any, factors: Mapping[str, Expression]) -> None:
    """Between terms, ** and * mean interactions, and that of a term with itself is the term."""
    if not isinstance(node, ASTNode):
        return
    symbol, sides = node.operator.symbol, [getattr(side, "token", "") for side in node.args]
    is_power = symbol in ("**", "^") and sides[1] != "1"
    if sides[0] in factors and (is_power or (symbol in ("*", ":") and sides[0] == sides[1])):
        base, power = factors[sides[0]].spelling, sides[1] if is_power else 2
        base = f"({base[1:-1]})" if base.startswith("{") else base
        written = f"{base}{symbol}{power if is_power else base}"
        raise PpqlError(
            f"In a formula, {written} is an interaction of {base} with itself, which is just "
            f"{base}. For the power, write I({base}**{power})."
        )
    for side in node.args:
        _refuse_lost_powers(side, factors)


def _refuse_buried_smooths(terms: Iterable[Any]) -> None:
    """Only a smooth that is a whole term has its penalty."""
    for term in terms:
        for factor in expressions([term]):
            if factor.smooths and (len(term.factors) > 1 or factor.smooths != [factor.tree]):
                raise PpqlError(
                    f"A smooth must be a term of its own, but s is only a part of {str(term)!r}. "
                    "There, use a spline of fixed size, such as ns(z, df=3)."
                )


def _restored(term: Any, factors: Mapping[str, Expression]) -> Term:
    """A term whose factors formulaic looks up by their labels."""

    def restore(factor: Any) -> Factor:
        if factor.expr not in factors:
            return factor
        expression = factors[factor.expr]
        kind = Factor if isinstance(expression.tree, Leaf) else _Code
        return kind(expression.label, eval_method="lookup", metadata={"expression": expression})

    return Term(map(restore, term.factors))


def _parsed(text: str, terms: list[Any], is_trusted: bool, columns: int) -> Parsed:
    every = list(expressions(terms))
    variables = tuple(dict.fromkeys(name for factor in every for name in factor.variables))
    classes = tuple(name for factor in every for name in factor.alone_in("C"))
    return Parsed(text, formulaic.SimpleFormula(terms), variables, classes, is_trusted, columns)


def expressions(terms: Iterable[Any]) -> Iterator[Expression]:
    """Each factor of the terms once, but for constants."""
    by_label = {f.expr: f.metadata.get("expression") for term in terms for f in term.factors}
    return filter(None, by_label.values())


def variables_of(term: Any, names: Collection[str]) -> set[str]:
    return {name for factor in expressions([term]) for name in factor.variables if name in names}


def _spelled(terms: Iterable[Any]) -> str:
    """The text of a formula with just these terms."""

    def spell(factor: Any) -> str:
        return factor.metadata["expression"].spelling if factor.metadata else factor.expr

    texts = [":".join(map(spell, term.factors)) for term in terms]
    return " + ".join(texts[1:] or texts) if texts[:1] == ["1"] else " + ".join(["0", *texts])
