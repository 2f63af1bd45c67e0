"""Fit groups that learn from each other. `_fitting/pooling` has the method itself."""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from relsub_jax._analysis.groups import warn_if_groups_are_modes
from relsub_jax._digest.digest import FAILED, Digest, added
from relsub_jax._estimators.methods import Auto, whole_number
from relsub_jax._fitting.fit import fit_source
from relsub_jax._fitting.pooling.estimation import Pooled, UnsettledGroupError, pool
from relsub_jax._fitting.pooling.likelihoods import GroupLikelihoods
from relsub_jax._model.combinations import Feature, refuse_clashes
from relsub_jax._model.group_coordinates import GroupCoordinates
from relsub_jax._model.regression import AbstractRegression, Distribution, baseline_of
from relsub_jax._results.extrapolation import oldest_age
from relsub_jax._results.group_table import Row, count_cells
from relsub_jax._results.misfit import DeferredMisfit, Misfit, bands_of
from relsub_jax._results.pooled_fit import PooledFit
from relsub_jax._results.posterior import Posterior
from relsub_jax._results.single_fit import Fit
from relsub_jax._runtime.devices import own_settings
from relsub_jax._runtime.errors import DataError, FitError, FitWarning, a_few, warn
from relsub_jax._runtime.progress import doing
from relsub_jax._runtime.threads import one_blas_thread
from relsub_jax._sources.opening import Data, open_source
from relsub_jax._sources.source import DigestSource, Source
from relsub_jax._sources.subsets import Label, groups

_FEW_GROUPS = 5
"""Fewer groups than this say too little about how much groups differ, and the result warns of that."""
_FEWEST_TIES = 3
"""Fewer failures than this at a group's oldest age pull too weakly on its shape to matter."""
_MOST_LONE_UNITS = 0.9
"""If a greater share of the groups than this have a single unit, their labels are ids."""
_MOST_GROUPS_TRIED = 3
_UNTESTED = Misfit(np.nan, np.nan, np.nan, np.nan)
"""This is the misfit of a group with no failures to test."""


class _GroupData(NamedTuple):
    """All that pooling needs of one group's data."""

    digest: Digest | None
    """It is None for a group that has not been seen."""
    counts: Row
    oldest: float | None

    @staticmethod
    def of(group: Source) -> "_GroupData":
        digest = group.digest()
        return _GroupData(digest, count_cells(group, level=0.95), oldest_age(group, digest))


@doing("pooling the groups")
def fit_pooled(data: Data, distribution: Distribution, *, by: str, seed: int = 0) -> PooledFit:
    """Fit all groups together, so that those with few failures, or none, learn from the others.

    Each group has its own parameters, and these are taken to be drawn from one population, which is estimated too. A
    group with many failures keeps nearly its own estimate. One with few is drawn towards the typical group, and its
    bounds allow for how much groups differ. This is also called a hierarchical model, or partial pooling.

    Parameters
    ----------
    data : Lifetimes, Scan or Digest
    distribution : AbstractDistribution
        A family of one or two parameters. A parameter that is given is held at that value in every group.
    by : str
        The covariate whose values name the groups.
    seed : int
        It shifts the points of a numerical integral, which moves a bound by a small part of the interval's width.

    Returns
    -------
    PooledFit
        It has `groups`, a dict with a `Fit` for every group, and `new_group`, a `Fit` for one not yet seen. Its
        `table(level=0.95)` has the columns of `fit_groups`. It also has the marginal `loglik`, and `save`.

    Warns
    -----
    FitWarning
        If the groups or their failures are too few to show how much groups differ.

    Examples
    --------
    >>> from relsub_jax import Exponential, Lifetimes
    >>> failures = {"A": 12, "B": 7, "C": 20, "D": 9, "E": 15, "F": 0}
    >>> data = Lifetimes(
    ...     [500] * 6 + [1000] * 6,
    ...     failed=[1] * 6 + [0] * 6,
    ...     count=[*failures.values(), 1000, 1000, 1000, 1000, 1000, 20],
    ...     covariates={"lot": [*failures, *failures]},
    ... )
    >>> pooled = fit_pooled(data, Exponential(), by="lot")
    >>> round(pooled.groups["F"].quantile(0.1).value, -3)
    9000.0
    """
    seed = whole_number("seed", seed, 0)
    source = open_source(data, f"{distribution!r} pooled by {by} {seed}")
    refuse_clashes({Feature.POOLED, *source.features, *_features_of(distribution)})
    _check_family(distribution)

    sources = dict(groups(source, by, []))
    _check_groups(list(sources.values()), by)
    by_label = {label: _GroupData.of(group) for label, group in sources.items()}
    warn_if_groups_are_modes((group.counts for group in by_label.values()), by)

    digests = [group.digest for group in by_label.values() if group.digest is not None]
    whole = added(digests)
    assert whole is not None  # Only covariates can rule out a digest.
    typical = _typical_fit(whole, digests, distribution)
    with own_settings(), np.errstate(all="ignore"), one_blas_thread():
        coordinates = GroupCoordinates.of(typical.distribution, typical._names, _typical_log_age(whole))
        # A group that has not been seen is one more group, without data.
        oldest = max(group.oldest or 0.0 for group in by_label.values())
        all_groups = [*by_label.values(), _GroupData(None, {"n_units": 0, "n_failed": 0}, oldest)]
        found = _pool(all_groups, coordinates, typical, seed, [f"{by} = {label}" for label in by_label])

    cautions = _cautions(by_label, len(coordinates.names))
    for message in cautions:
        warn(message, FitWarning)
    *fits, new_group = (
        _group_fit(group, posterior, loglik, distribution, coordinates, source.reading)
        for group, posterior, loglik in zip(all_groups, found.posteriors, found.own_logliks, strict=True)
    )
    return PooledFit(
        by=by,
        groups=dict(zip(by_label, fits, strict=True)),
        new_group=new_group,
        loglik=found.loglik,
        warnings=tuple(cautions),
        _exposures={label: group.counts["exposure"] for label, group in by_label.items()},
    )


def _features_of(distribution: Distribution) -> set[Feature]:
    """List the features of a model that may rule out pooling."""
    traits = baseline_of(distribution)._family.traits
    present = {Feature.MIXTURE: traits.mixture is not None, Feature.THRESHOLD: traits.threshold is not None}
    present[Feature.PIECEWISE if traits.has_jumps else Feature.SPLINE] = traits.has_knots
    if isinstance(distribution, AbstractRegression):
        present[Feature.AFT if distribution._link.stretches_time else Feature.PH] = True
        present[Feature.SHAPE_BY] = distribution.shape_by is not None
    return {feature for feature, is_present in present.items() if is_present}


def _check_family(distribution: Distribution) -> None:
    """Refuse a family that has too many parameters to integrate over."""
    family = distribution._family
    if len(family.names) > 2:
        raise DataError(
            f"Pooling takes a family of one or two parameters, and {family.cls.__name__} has more. Pool a Weibull or "
            "a LogNormal, or fit each group by itself with fit_groups (--by without --pool)."
        )


def _check_groups(sources: Sequence[Source], by: str) -> None:
    """Refuse groups that have nothing to learn from each other."""
    if len(sources) < 2:
        raise DataError(f"All units have the same {by!r}, so there are no groups to pool. Use fit (leave out --by).")
    n_units, n_failed = np.transpose([group.sampled for group in sources])
    if np.mean(n_units == 1) > _MOST_LONE_UNITS:
        raise DataError(
            f"Nearly every unit has its own {by!r}, so that is an id, and one life cannot show how groups differ. Pool "
            "by a column that units share, such as a model or a lot."
        )
    if not n_failed.any():
        raise FitError(
            "No unit has failed in any group, so there is nothing to pool. The data only bound each group's life. For "
            "those bounds, assume a Weibull shape: fit_groups(data, Weibull(shape=2), by=...) (--fix shape=2, without "
            "--pool)."
        )


def _typical_fit(whole: Digest, digests: Sequence[Digest], distribution: Distribution) -> Fit:
    """Give a fit near which to look for the population: that of all the groups as one.

    A mix of unlike groups may have no regular fit. One of the groups with the most failures then takes its place.
    """
    most_failures_first = sorted(digests, key=lambda digest: -digest.n_failed)
    reasons = []
    for digest in [whole, *most_failures_first[:_MOST_GROUPS_TRIED]]:
        try:
            fit = fit_source(DigestSource(digest), distribution, Auto())
        except FitError as error:
            reasons.append(str(error))
            continue
        if fit.status == "regular":
            return fit
        reasons.append(f"The fit is {fit.status}. Hold a parameter fixed, or pool another family.")
    raise FitError(f"Pooling needs a regular fit of all the groups as one, or of one of the largest. {reasons[0]}")


def _typical_log_age(whole: Digest) -> float:
    """Give the log of the mean age at failure. A failure between inspections counts at the middle of its interval."""
    total_age = 0.0
    for kind in set(FAILED) & whole._bins.keys():
        bins = whole._bins[kind]
        ages = bins.mean if bins.widths is None else bins.mean + np.exp(bins.widths.mean) / 2
        total_age += bins.units @ ages
    return float(np.log(total_age / whole.n_failed))


def _pool(
    all_groups: Sequence[_GroupData], coordinates: GroupCoordinates, typical: Fit, seed: int, names: Sequence[str]
) -> Pooled:
    """Run the estimation, and name any group for which it fails."""
    likelihoods = GroupLikelihoods(coordinates, [group.digest for group in all_groups])
    try:
        return pool(likelihoods, coordinates.point(np.array(typical.distribution._working())), seed)
    except UnsettledGroupError as error:
        name = [*names, "a new group"][error.group]
        raise FitError(
            f"The likelihood of {name} is too irregular to pool. Look at that group by itself, and leave it out with "
            "where= (--where), or hold a parameter fixed."
        ) from None


def _cautions(by_label: Mapping[Label, _GroupData], n_parameters: int) -> list[str]:
    """Give the warnings about groups that are too few to show their population, or whose data would distort it."""
    cautions = []
    n_with_failures = sum(group.counts["n_failed"] > 0 for group in by_label.values())
    if n_with_failures < _FEW_GROUPS:
        cautions.append(
            f"With failures in only {n_with_failures} of {len(by_label):,} groups, the data say little about how much "
            "groups differ. So the bounds of a new group, and of any with few failures, rest partly on an assumption."
        )
    tied = [label for label, group in by_label.items() if n_parameters > 1 and _fails_only_at_the_end(group)]
    if tied:
        cautions.append(
            f"In the groups {a_few(tied)}, all failures have the same age and no unit is older. That suggests a law "
            "without any scatter, and distorts every group's shape. If the failures were found at an inspection, give "
            "their intervals (--lower, --upper). Otherwise hold the shape fixed (--fix)."
        )
    return cautions


def _fails_only_at_the_end(group: _GroupData) -> bool:
    """Say whether several failures all lie at the oldest age, so that the likelihood rises with the shape for ever."""
    assert group.digest is not None
    failures = group.digest._bins.get("failures")
    if failures is None or failures.size > 1 or "intervals" in group.digest._bins:
        return False
    return bool(failures.units[0] >= _FEWEST_TIES and failures.mean[0] == group.oldest)


def _group_fit(
    group: _GroupData,
    posterior: Posterior,
    loglik: float,
    asked: Distribution,
    coordinates: GroupCoordinates,
    reading: str | None,
) -> Fit:
    """Make one group's fit from its posterior."""
    law = coordinates.law(posterior.median, asked)
    names = coordinates.names
    covariance = posterior.working_covariance(coordinates)
    return Fit(
        distribution=law,
        method=Auto(),
        loglik=float(loglik),
        status="regular",
        n_units=group.counts["n_units"],
        n_failed=group.counts["n_failed"],
        other_maxima=(),
        warnings=(),
        _names=names,
        _sampling=covariance,
        _subsampling=np.zeros_like(covariance),
        _exact=False,
        _auto=Auto(),
        _scoring_passes=0,
        _subsample=None,
        _evidence=DeferredMisfit(functools.partial(_misfit, group.digest, law, names, covariance)),
        _reading=reading,
        _oldest=group.oldest,
        _posterior=posterior,
    )


def _misfit(digest: Digest | None, law: Distribution, names: Sequence[str], covariance: np.ndarray) -> Misfit:
    """Test the family on one group. The test leaves out whatever another member of the family would mend."""
    if digest is None or not digest.n_failed:
        return _UNTESTED
    return bands_of(DigestSource(digest), law, list(names), covariance).misfit
