"""Parse formulas, and allow nothing in them but columns, arithmetic and known transforms."""

import ast
from collections.abc import Iterator
from typing import Any, NamedTuple

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.utils.code import sanitize_variable_names

from imagereg.messages import InputError, suggest

_CONTRASTS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"} | {
    f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")
}
_TRANSFORMS = (
    {"C", "I", "Q", "bs", "cc", "cr", "cs", "poly", "center", "scale", "standardize"}
    | {"log", "log2", "log10", "exp", "sqrt", "abs", "log1p"}
    | {f"np.{name}" for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "square")}
    | {f"np.{name}" for name in ("sin", "cos", "tanh", "minimum", "maximum", "clip", "where")}
    | _CONTRASTS
)
_PLAIN = (ast.Expression, ast.Constant, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple)
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop, ast.expr_context, ast.keyword)


class Variable(NamedTuple):
    """A name that a formula reads, and whether it stands inside `C(...)`."""

    name: str
    categorical: bool = False


def parse_formula(formula: str) -> tuple[SimpleFormula, SimpleFormula]:
    """The outcome and the terms of `outcome ~ terms`."""
    parsed = _parse(formula)
    outcome, terms = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not isinstance(outcome, SimpleFormula) or not isinstance(terms, SimpleFormula):
        raise InputError(f"The formula {formula!r} must read `outcome ~ terms`, with no `|`.")
    if len(outcome) != 1 or not variables(outcome):
        raise InputError(f"The formula {formula!r} must have one outcome on its left.")
    variables(terms)
    return outcome, terms


def parse_terms(terms: str) -> SimpleFormula:
    """The right side of a formula alone, as in `age + sex`."""
    parsed = _parse(terms)
    if not isinstance(parsed, SimpleFormula):
        raise InputError(f"Expected terms alone, such as 'age + sex', and got {terms!r}.")
    variables(parsed)
    return parsed


def variables(terms: Any) -> list[Variable]:
    """Every name that the terms read. Refuses any expression outside the allow-list."""
    found: list[Variable] = []
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "lookup":
            found.append(Variable(factor.expr))
        elif factor.eval_method.value == "python":
            # The same rewriting of back-ticks that formulaic applies before it evaluates.
            aliases: dict[str, str] = {}
            try:
                tree = ast.parse(sanitize_variable_names(factor.expr, {}, aliases), mode="eval")
            except SyntaxError as error:
                raise InputError(f"Cannot read the term {factor.expr!r}: {error.msg}.") from error
            for name, categorical in _walk(tree, factor.expr):
                found.append(Variable(aliases.get(name, name), categorical))
    return list(dict.fromkeys(found))


def _parse(text: str) -> Any:
    if not isinstance(text, str):
        raise InputError(f"A formula is text, such as 'score ~ image + age', not {text!r}.")
    try:
        return Formula(text)
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"Cannot read the formula {text!r}: {reason}") from error


def _walk(node: ast.AST, term: str) -> Iterator[Variable]:
    if isinstance(node, ast.Name | ast.Attribute) and ast.unparse(node) in _CONTRASTS:
        return
    if isinstance(node, ast.Name):
        yield Variable(node.id)
    elif isinstance(node, ast.Call):
        function = ast.unparse(node.func)
        if function not in _TRANSFORMS:
            raise InputError(
                f"The term {term!r} calls {function}, which is not allowed in a formula. "
                f"{suggest(function, sorted(_TRANSFORMS))}"
            )
        first = node.args[0] if node.args else None
        if function == "Q" and isinstance(first, ast.Constant):
            yield Variable(str(first.value))
        for child in (*node.args, *node.keywords):
            for variable in _walk(child, term):
                yield Variable(variable.name, variable.categorical or function == "C")
    elif isinstance(node, _PLAIN + _OPERATORS):
        names = [name for child in ast.iter_child_nodes(node) for name in _walk(child, term)]
        # 9**9**9 would never finish.
        if not names and isinstance(getattr(node, "op", None), ast.Pow | ast.LShift):
            raise InputError(f"The term {term!r} raises a constant to a power. Write its value.")
        yield from names
    else:
        what = "reads an attribute" if isinstance(node, ast.Attribute) else "uses Python syntax"
        raise InputError(
            f"The term {term!r} {what}, which is not allowed in a formula. Put a column whose "
            "name has dots or spaces between back-ticks."
        )
