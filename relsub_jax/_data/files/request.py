"""The arguments that `read` and `scan` share, declared and checked once."""

import codecs
import datetime
import functools
import inspect
import shlex
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ParamSpec, TypeVar

from relsub_jax._runtime.errors import DataError

P = ParamSpec("P")
R = TypeVar("R")

_DAY = 86_400.0
SECONDS = {
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": _DAY,
    "weeks": 7 * _DAY,
    "months": 365.25 / 12 * _DAY,
    "years": 365.25 * _DAY,
}
ROLES = (
    "time",
    "lower",
    "upper",
    "start_date",
    "end_date",
    "failed",
    "censored",
    "entry",
    "count",
    "weight",
    "truncated_at",
)
_TEXT_OPTIONS = ("unit", "flag_words", "decimal", "date_format", "delimiter", "encoding", "sheet", "layout")
LAYOUTS = ("columns", "counts", "readouts", "nevada")


def option(name: str, value: str) -> str:
    """An option as it is typed in Python and on the command line."""
    return f'{name}="{value}" (--{name.replace("_", "-")} {shlex.quote(value)})'


def as_list(values: Any) -> list[Any]:
    """One value or several, as a list."""
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str | bytes) else [values]


def _column(name: Any) -> Any:
    """A column may be given by its number."""
    return str(name) if type(name) is int else name


@dataclass(frozen=True, eq=False)
class Request:
    """What to read, and how. `read` documents the fields."""

    source: Any
    _: KW_ONLY
    time: str | None = None
    failed: str | None = None
    censored: str | None = None
    entry: str | None = None
    count: str | None = None
    lower: str | None = None
    upper: str | None = None
    start_date: str | None = None
    end_date: str | None = None
    entry_date: str | datetime.date | None = None
    unit: str | None = None
    covariates: Sequence[str] | None = None
    categorical: Sequence[str] | None = None
    where: Mapping[str, Any] | None = None
    drop_invalid: bool = False
    flag_words: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    all_failed: bool = False
    as_of: str | datetime.date | None = None
    layout: str | None = None
    weight: str | None = None
    truncated_at: str | None = None

    def __post_init__(self) -> None:
        if self.where is not None and not isinstance(self.where, Mapping):
            raise DataError("`where` must map columns to values, as in where={'model': 'ST4000DM000'}.")
        # A scan outlives the call, so it must not share the caller's lists.
        settle = functools.partial(object.__setattr__, self)
        settle("where", {_column(name): as_list(values) for name, values in (self.where or {}).items()})
        for name in ("covariates", "categorical"):
            settle(name, () if getattr(self, name) is None else tuple(map(_column, as_list(getattr(self, name)))))
        for role in ROLES:
            settle(role, _column(getattr(self, role)))
        if self.delimiter in ("tab", "\\t"):
            settle("delimiter", "\t")
        self._check_types()
        self._check_roles() if self.layout is None else self._check_layout()
        self._check_options()

    @property
    def roles(self) -> dict[str, str]:
        """The column named for each role, but for `entry_date`, which need not be a column."""
        return {role: getattr(self, role) for role in ROLES if getattr(self, role) is not None}

    @property
    def covariate_names(self) -> list[str]:
        return list(dict.fromkeys([*(self.covariates or ()), *(self.categorical or ())]))

    def _check_types(self) -> None:
        named = [*self.roles.items(), *(("where", name) for name in self.where or ())]
        named += [("covariates", name) for name in (*(self.covariates or ()), *(self.categorical or ()))]
        for argument, name in named:
            if not isinstance(name, str) or not name.strip():
                raise DataError(
                    f"`{argument}` takes the name of a column, not {name!r:.40}. To pass values, use Lifetimes."
                )
        for name in _TEXT_OPTIONS:
            if not isinstance(getattr(self, name), str | None):
                raise DataError(f"`{name}` is {getattr(self, name)!r:.40}. Give it as a string.")

    def _check_roles(self) -> None:
        roles = self.roles
        ages = set(roles) - {"failed", "censored", "entry", "count", "weight", "truncated_at"}
        if ages not in ({"time"}, {"lower", "upper"}, {"start_date", "end_date"}):
            raise DataError(
                "Name the ages in exactly one way: time= (--time); lower= and upper= (--lower, --upper) for "
                "inspections; or start_date= and end_date= (--start-date, --end-date)."
            )
        n_flags = ("failed" in roles) + ("censored" in roles) + bool(self.all_failed)
        if n_flags > 1 or not (n_flags or "lower" in roles or self.as_of is not None):
            register = " If a blank end date marks a running unit, give as_of= (--as-of)." * ("end_date" in roles)
            raise DataError(
                "Name exactly one of failed= (--failed: 1 for a failure) and censored= (--censored: 1 for a "
                f"running unit).{register} Only if no unit is still running, give all_failed=True (--all-failed)."
            )
        if self.as_of is not None and "start_date" not in roles:
            raise DataError("as_of= (--as-of) is for ages from dates. Name start_date= and end_date=, or leave it out.")
        if "start_date" in roles and "truncated_at" in roles:
            raise DataError("truncated_at= (--truncated-at) is an age, so give the failures' ages too, with time=.")
        if "start_date" in roles and "entry" in roles:
            raise DataError("With ages from dates, give the start of observation as entry_date= (--entry-date).")
        if "start_date" not in roles and self.entry_date is not None:
            raise DataError("entry_date= (--entry-date) needs start_date= and end_date=. With ages, use entry=.")

    def _check_layout(self) -> None:
        if self.layout not in LAYOUTS:
            raise DataError(f"Unknown layout {self.layout!r}. Choose from {', '.join(LAYOUTS)}.")
        kinds = {"failed"} if self.all_failed else {"failed", "censored"}
        needed, allowed = {
            "columns": (kinds, {"entry", "count"}),
            "counts": (kinds | {"time"}, {"entry", "weight"}),
            "readouts": (kinds | {"time"}, {"entry", "weight"}),
            "nevada": ({"count"}, {"time"}),
        }[self.layout]
        others = ("entry_date", "as_of", "flag_words", *(["all_failed"] if self.layout == "nevada" else []))
        given = {*self.roles, *(name for name in others if getattr(self, name))}
        if missing := sorted(needed - given):
            none = " Only if no unit outlived the test, give all_failed=True instead." * (missing == ["censored"])
            raise DataError(f"The layout {self.layout!r} needs a column for {missing[0]}= (--{missing[0]}).{none}")
        if extra := sorted(given - needed - allowed):
            raise DataError(f"The layout {self.layout!r} has no use for {extra[0]}=. Leave one of the two out.")

    def _check_options(self) -> None:
        if self.unit is not None and self.unit not in SECONDS:
            raise DataError(f"Unknown unit {self.unit!r}. Choose from {', '.join(SECONDS)}.")
        if self.decimal not in (None, ".", ","):
            raise DataError(f"Unknown decimal mark. Give {option('decimal', '.')} or {option('decimal', ',')}.")
        mark = self.delimiter
        if mark is not None and (len(mark) != 1 or not mark.isascii() or mark in '"\r\n\0'):
            raise DataError(f"{mark!r} cannot separate cells. Give one character, as in {option('delimiter', ';')}.")
        if self.date_format is not None and not any(code in self.date_format for code in ("%Y", "%y")):
            raise DataError(f"The date format has no year. Use strptime's codes: {option('date_format', '%d/%m/%Y')}.")
        if self.flag_words is not None and self.failed is None:
            raise DataError("flag_words= (--flag-words) says which words are failures. Name its column with failed=.")
        if self.encoding is not None:
            try:
                "a".encode(codecs.lookup(self.encoding).name)
            except LookupError:
                raise DataError(
                    f"Unknown encoding {self.encoding!r}. Give a name such as {option('encoding', 'cp1252')}."
                ) from None


def takes(declared: Callable[P, Request]) -> Callable[[Callable[[Request], R]], Callable[P, R]]:
    """Give a function of one `Request` the request's own signature, for `help` and for type checkers alike."""

    def decorate(function: Callable[[Request], R]) -> Callable[P, R]:
        signature = inspect.signature(declared).replace(return_annotation=function.__annotations__["return"])

        @functools.wraps(function)
        def public(*args: P.args, **kwargs: P.kwargs) -> R:
            try:
                signature.bind(*args, **kwargs)
            except TypeError as error:
                raise TypeError(f"{function.__name__}(): {error}") from None
            return function(declared(*args, **kwargs))

        public.__signature__ = signature  # type: ignore[attr-defined]
        return public

    return decorate
