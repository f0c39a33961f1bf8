"""Writes the manual's reference from the code. Run it after changing a docstring or a public name.

A function, class or method is explained by its docstring, and a field or an engine's option by the
``#:`` comment above it.
"""

import ast
import dataclasses
import functools
import inspect
import re
import textwrap
from importlib import import_module
from pathlib import Path

import numpy as np
import scipy.special

import minippl as mp
from minippl.graph.dispatch import FUNCTIONS, UFUNCS
from minippl.inference import optimize, protocol
from minippl.inference.registry import _BUILT_IN, find_engine
from minippl.language.calibration import Calibration
from minippl.results.comparison import BayesFactor
from minippl.results.contents import Mode
from minippl.results.fit import Expectation
from minippl.results.scores import Score
from minippl.target import BoundFunction, Coordinate, LogParts

FOLDER = Path(__file__).with_name("reference")
NOTICE = "<!-- Written by `python docs/reference.py`. To change it, edit the docstrings. -->"
#: Stands where the code gives no explanation, so that a test can find it.
UNEXPLAINED = "UNEXPLAINED"

#: Users get these from the library, so their constructors are not shown.
NOT_CONSTRUCTED = (mp.Model, mp.Fit, mp.Evidence, mp.Chain, mp.Target, mp.models.KnownDensity)
#: Classes that are not exported, but that public functions return.
RESULTS = {
    "BayesFactor": BayesFactor,
    "Score": Score,
    "Calibration": Calibration,
    "Expectation": Expectation,
    "Mode (from optimize)": optimize.Mode,
    "Mode (in Evidence.modes)": Mode,
}
ENGINE_RECORDS = [BoundFunction, Coordinate, LogParts, protocol.ModeTable]
ENGINE_RECORDS += [protocol.SharedWarmup, protocol.Finished, protocol.Pooled]

#: Members through which the library's own parts talk to each other.
INTERNAL = {
    mp.Model: "description predictor remembering reweighted starts",
    mp.Fit: "bridge expensive fingerprint pointwise pointwise_left_out predictor",
    mp.Evidence: "description find_points find_scores fingerprint scores",
    mp.Chain: "functions remote",
    mp.Target: "derives_anew explain fingerprint keep_results log_prob prior_normaliser "
    "take_results transport",
}
#: Base classes whose members are mostly internal, and the ones that users call or define.
SHOWN = {
    mp.Distribution: "log_prob sample cdf log_cdf log_sf icdf shape batch_shape event_shape expand "
    "params defaults support normalised proper logp draw standardised marginal_logp completed",
    mp.kernels.Kernel: "params defaults between",
    mp.transforms.Transform: "forward inverse log_slope increases domain inv",
}
#: What a few families offer beyond their base class.
OWN_MEMBERS = {
    mp.Autoregressive: "from_partial one_step_ahead",
    mp.GaussianProcess: "conditional",
    mp.ICAR: "scaling_factors",
}
#: Arguments that mean the same throughout a page, and are explained once at its top.
COMMON_ARGUMENTS = {
    "distributions": {
        "`loc`, `scale`": "The shift and the stretch of the standard form, `loc + scale * z`.",
        "`df`": "Degrees of freedom.",
        "`low`, `high`": "The bounds.",
        "`probs`, `logits`": "Probabilities, or else their log odds. For several categories, "
        "`logits` are log probabilities up to a constant.",
        "`total_count`": "The number of trials, unless the family says otherwise.",
        "`gate`, `gate_logits`": "The probability of the added zero, or else its log odds.",
        "`scale_tril`": "In place of a covariance or scale matrix, its lower Cholesky factor.",
        "`precision_matrix`, `rate_matrix`": "In place of that matrix, its inverse.",
        "`num_steps`": "The length of a series, where neither data nor `shape=` give it.",
        "`columns`": "The columns of the inputs that a kernel reads: by default, all.",
    },
    "plots": {
        "`names`": "The variables to show.",
        "`interval`": '`"quantile"` for equal tails, or `"hdi"` for the narrowest interval.',
        "`seed`": "Makes the simulated data or the evidence runs repeatable.",
        "`ax`": "Matplotlib axes to draw into, in place of a new figure.",
    },
    "ready-made": {
        "`..._prior`": "A distribution, in place of the [default](../ready-made-models.md#priors).",
        "`dim`": "The length of `x` in a test density.",
        "`n`": "The number of observations to simulate.",
    },
}
#: Arguments for which None does not stand for the value in the family's table of defaults.
NONE_HAS_A_MEANING = {mp.Autoregressive: {"initial_scale": None}}
#: The oldest NumPy and SciPy that we allow lack these, and the page must not depend on the version.
NEWER_UFUNCS = {np: ["matvec"], scipy.special: ["softplus"]}


def _markdown(docstring):
    text = re.sub(r"``(.+?)``", r"`\1`", docstring or UNEXPLAINED, flags=re.DOTALL)
    return re.sub(r"(^>>> .*\n?)+", lambda x: f"```pycon\n{x[0].rstrip()}\n```\n", text, flags=re.M)


def _table(headings, rows):
    def line(cells):
        return "| " + " | ".join(" ".join(x.split()).replace("|", r"\|") for x in cells) + " |"

    return "\n".join([line(headings), "|---" * len(headings) + "|", *map(line, rows)])


def _default(value):
    """A default as it would be typed, or dots for one that cannot be."""
    if isinstance(value, tuple | list):
        return "..." if "..." in map(_default, value) else repr(value)
    return repr(value) if isinstance(value, bool | int | float | str | None) else "..."


def _is_required(thing, name):
    """Whether a family needs this parameter. After an optional one, its signature cannot say so."""
    if not hasattr(thing, "params") or thing.__signature__ is None:
        return False
    return name not in (*thing.defaults, *thing.one_of)


def _call(name, thing):
    """How to call `thing`, with no annotations."""
    # A family with a constructor of its own keeps its defaults in a table, and takes None for them.
    family_defaults = getattr(thing, "defaults", {}) | NONE_HAS_A_MEANING.get(thing, {})
    parts = []
    for parameter in inspect.signature(thing).parameters.values():
        if parameter.name == "self" or (parameter.name == "others" and hasattr(thing, "params")):
            continue
        if parameter.kind is parameter.KEYWORD_ONLY and not any(x[0] == "*" for x in parts):
            parts.append("*")
        text = str(parameter.replace(annotation=parameter.empty, default=parameter.empty))
        if _is_required(thing, parameter.name):
            text += "=<required>" if any("=" in x for x in parts) else ""
        elif parameter.default is not parameter.empty:
            text += f"={_default(family_defaults.get(parameter.name, parameter.default))}"
        parts.append(text)
    call = textwrap.fill(f"{name}({', '.join(parts)})", 96, subsequent_indent="    ")
    # A signature is not Python code, which the formatter would rewrite.
    return f"```text\n{call}\n```"


def _our_classes(cls):
    return [base for base in cls.__mro__ if base.__module__.startswith("minippl")]


@functools.cache
def _declared_fields(cls):
    """The attributes that the body of `cls` declares, each with the ``#:`` comment above it."""
    source = textwrap.dedent(inspect.getsource(cls))
    lines, fields = source.splitlines(), {}
    statements = list(ast.parse(source).body[0].body)
    statements += [x for block in statements if isinstance(block, ast.If) for x in block.orelse]
    for statement in statements:
        if isinstance(statement, ast.AnnAssign | ast.Assign):
            target = getattr(statement, "target", None) or statement.targets[0]
            comment, row = [], statement.lineno - 2
            while lines[row].lstrip().startswith("#:"):
                comment.insert(0, lines[row].lstrip().removeprefix("#:").strip())
                row -= 1
            fields[ast.unparse(target)] = " ".join(comment)
    return fields


def _fields(cls):
    """The explanation of each field, with inherited ones last."""
    found = {}
    for base in _our_classes(cls):
        for name, comment in _declared_fields(base).items():
            found[name] = found.get(name) or comment
    return found


def _members(cls):
    """The attributes of `cls` with their explanations, and its methods."""
    attributes, methods = _fields(cls), {}
    for base in _our_classes(cls):
        for name, member in vars(base).items():
            if name in attributes or name in methods:
                continue
            if isinstance(member, property | functools.cached_property):
                attributes[name] = member.__doc__
            elif inspect.isfunction(member) or isinstance(member, classmethod):
                methods[name] = getattr(cls, name)
    if chosen := SHOWN.get(cls) or OWN_MEMBERS.get(cls):
        names = chosen.split()
    else:
        internal = INTERNAL.get(cls, "").split()
        names = [x for x in (*attributes, *methods) if x[0] != "_" and x not in internal]
    return (
        {name: attributes[name] for name in names if name in attributes},
        {name: methods[name] for name in names if name not in attributes},
    )


def _docstring(thing):
    """Its own docstring: not its parent's, nor the one that a dataclass makes up."""
    text = inspect.cleandoc(thing.__doc__ or "")
    return _markdown("" if text.startswith(f"{thing.__name__}(") else text)


def _class_body(name, cls):
    if cls not in SHOWN | OWN_MEMBERS and issubclass(cls, (*SHOWN, BaseException)):
        return
    attributes, methods = _members(cls)
    if attributes:
        rows = [(f"`{field}`", _markdown(text)) for field, text in attributes.items()]
        yield _table(["Attribute", "Meaning"], rows)
    owner = name.split()[0]
    for member, method in methods.items():
        yield from [f"### {owner}.{member}", _call(member, method), _docstring(method)]


def _entries(prefix, things):
    """A section for each of `things`. With no `prefix` they cannot be called by name."""
    for name, thing in things.items():
        yield f"## {name}"
        if not callable(thing):
            yield f"`{prefix}.{name}` is the `{type(thing).__name__}` named `{thing.name!r}`."
            continue
        is_class = inspect.isclass(thing)
        is_base_or_error = is_class and (thing in SHOWN or issubclass(thing, BaseException))
        if prefix and thing not in NOT_CONSTRUCTED and not is_base_or_error:
            yield _call(f"{prefix}.{name}", thing)
        yield _docstring(thing)
        if is_class:
            yield from _class_body(name, thing)


def _exports(module):
    return {name: getattr(module, name) for name in module.__all__}


def _page_of(name, thing):
    home = thing.__module__.split(".")
    if name.startswith("plot_"):
        return "plots"
    if home[1] == "distributions":
        return "distributions"
    if home[1] in ("inference", "target"):
        return "engines" if name == "engines" else "extending"
    judges_fits = home[-1] in ("calibration", "comparing", "folds")
    return "results" if home[1] == "results" or judges_fits else "models"


def _on_page(page):
    """The entries of the top-level names that belong on this page, with classes first."""
    things = {name: x for name, x in _exports(mp).items() if not inspect.ismodule(x)}
    own = {name: x for name, x in things.items() if _page_of(name, x) == page}
    order = sorted(own, key=lambda name: (own[name] not in NOT_CONSTRUCTED, name.lower()))
    return _entries("mp", {name: own[name] for name in order})


def _common_arguments(page):
    return _table(["Common argument", "Meaning"], COMMON_ARGUMENTS[page].items())


def _plots():
    yield "Each function returns a matplotlib `Figure`. [Pictures](../plots.md) has examples."
    yield _common_arguments("plots")
    yield from _on_page("plots")


def _results():
    yield from _on_page("results")
    yield from _entries(None, RESULTS)


def _distributions():
    yield "Every family has the methods of [Distribution](#distribution)."
    yield _common_arguments("distributions")
    yield from _on_page("distributions")
    yield from _entries("mp.kernels", _exports(mp.kernels))
    yield from _entries("mp.transforms", _exports(mp.transforms))
    yield "## constraints"
    yield "`mp.constraints` has the [supports](../distributions.md#supports) of families."


def _engines():
    yield "Give an engine's name as `method=` to `fit` or `evidence`, and its options as keywords."
    first_names = {}
    for name, module in _BUILT_IN.items():
        yield f"## {name}"
        if first_names.setdefault(module, name) != name:
            yield f"Another name for `{first_names[module]}`."
            continue
        about = import_module(f"minippl.inference.engines.{module}").__doc__
        yield _markdown(about.partition("\n\n")[0])
        options = find_engine(name).options
        if fields := dataclasses.fields(options):
            meanings = _fields(options)
            rows = [
                (f"`{x.name}`", f"`{_default(x.default)}`", _markdown(meanings[x.name]))
                for x in fields
            ]
            yield _docstring(options)
            yield _table(["Option", "Default", "Meaning"], rows)
        else:
            yield "Its only settings are those of [`Model.fit`](models.md#modelfit)."
    yield from _on_page("engines")


def _extending():
    yield from _on_page("extending")
    yield from _entries(None, {cls.__name__: cls for cls in ENGINE_RECORDS})
    yield from ["## testing", _docstring(mp.testing)]
    yield from _entries("mp.testing", _exports(mp.testing))


def _ready_made():
    yield _docstring(mp.models)
    yield _common_arguments("ready-made")
    yield from _entries("mp.models", _exports(mp.models))


def _ufuncs_of(module):
    found = [
        name
        for name, x in vars(module).items()
        if isinstance(x, np.ufunc) and x.__name__ in UFUNCS and name[0] != "_"
    ]
    return found + NEWER_UFUNCS[module]


def _numpy_calls():
    yield (
        "A model may apply these to its latent variables, besides operators and indexing. Work on "
        "the data alone may use anything. [Writing models](../models.md#numpy-in-a-model) says "
        "what to write in place of other calls."
    )
    functions = [f for f in FUNCTIONS if callable(f)]
    groups = {
        "NumPy ufuncs": _ufuncs_of(np),
        "Methods of ufuncs": [x for x in FUNCTIONS if isinstance(x, str) and "." in x],
        "NumPy functions": [f.__name__ for f in functions if "linalg" not in f.__module__],
        "numpy.linalg": [f.__name__ for f in functions if "linalg" in f.__module__],
        "scipy.special": _ufuncs_of(scipy.special),
    }
    for title, names in groups.items():
        yield f"## {title}"
        yield textwrap.fill(", ".join(f"`{name}`" for name in sorted(set(names))), 100)


PAGES = {
    "models": ("Models", lambda: _on_page("models")),
    "numpy": ("Supported NumPy calls", _numpy_calls),
    "distributions": ("Distributions, kernels and transforms", _distributions),
    "engines": ("Engines and their options", _engines),
    "results": ("Results and comparisons", _results),
    "plots": ("Plots", _plots),
    "ready-made": ("Ready-made models", _ready_made),
    "extending": ("For authors of engines", _extending),
}


def pages():
    """The text of each page, by its path."""
    return {
        FOLDER / f"{name}.md": "\n\n".join([f"# {title}", NOTICE, *map(str.strip, parts())]) + "\n"
        for name, (title, parts) in PAGES.items()
    }


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for path, text in pages().items():
        path.write_text(text, "utf-8", newline="\n")
