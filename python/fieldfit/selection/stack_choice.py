"""The choice of the methods for a stack, made once, by how well they predict hidden values."""

import contextlib
import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from fieldfit import policy
from fieldfit._support.checks import Array
from fieldfit._support.notices import holding
from fieldfit._support.progress import steps
from fieldfit.errors import InputError
from fieldfit.fitting.estimation import check_barriers
from fieldfit.inputs.spelling.units import symbol
from fieldfit.models import Model
from fieldfit.models.families import with_options
from fieldfit.models.treatment import PLAIN, Treatment, TreatmentOptions
from fieldfit.prediction.calibration import calibrate, doubt_of
from fieldfit.predictors import METHODS, Alone, Layers, Nearest, Regression, TwoWay, Way
from fieldfit.predictors.twins import find_twins, merged
from fieldfit.selection.borrowing import Borrowing
from fieldfit.selection.ground_trials import shows_directions
from fieldfit.selection.quantities import layer_model, scales_of
from fieldfit.selection.reach import not_narrowed, share_beyond_spacing
from fieldfit.selection.stack_comparison import StackComparison
from fieldfit.selection.stack_folds import under_gaps, whole_dates

_FEWEST_SITES = 64 * 64  # in a crop. With 48 x 48, one of the trials lost 13%


def _variants(data: Layers, template: Model, is_open: bool, in_windows: bool) -> list[list[Way]]:
    """List the variants of each method that has any for these layers."""
    kinds = [kind(template) for kind in METHODS if kind.works_in_windows or not in_windows]
    return [*filter(None, (kind.variants(data, is_open) for kind in kinds))]


def _rivals(comparison: StackComparison, variants: list[list[Way]]) -> list[Way]:
    """Try each method's first variant, and its others unless that falls far behind another's."""

    def has_margin(rival: Way, before: Way) -> bool:
        if rival.margin is None:
            return True
        gain = comparison.gain(rival, before, rival.margin or -math.inf)
        return gain.is_clear and gain.share > rival.margin

    tried = [[first] for first, *_ in variants if has_margin(first, comparison.reference)]
    later = {first: others for first, *others in variants}
    for kept in reversed(tried):
        least = min(comparison.score(rival) for others in tried for rival in others)
        if least < 1 - policy.LARGE_GAIN and comparison.score(kept[0]) > policy.CLOSE_RATIO * least:
            continue
        for rival in later[kept[0]]:
            if rival.margin is None:
                kept.append(rival)
            elif has_margin(rival, kept[0]):
                kept[0] = rival
    return [rival for kept in tried for rival in kept]


def _on_ground(comparison: StackComparison, ways: list[Way]) -> list[Way]:
    """Try the best way that kriges layers with the mask as barriers, and then with directions."""
    data, kriged = comparison.data, [k for k in ways if isinstance(k, Alone | Regression)]
    first = min(kriged or ways, key=comparison.score)
    if not kriged or comparison.score(first) > policy.CLOSE_RATIO * min(
        map(comparison.score, ways)
    ):
        return ways
    if isinstance(first, Alone) and data.times is None:
        return ways  # each layer then makes this choice itself

    best = first
    if data.ground and not (data.ground.is_open.all() or first.template.treatment.barriers):
        with contextlib.suppress(InputError):
            check_barriers(None, True, data.method, data.numerics.solver)
            walled = first.on_ground(barriers=True)
            best = comparison.choose(first, [walled], policy.STACK_GROUND_DOUBT)
    if shows_directions(data.sites, int(np.median(data.observed.sum(axis=1)))):
        gain = comparison.gain(turned := best.on_ground(directions=True), best, policy.TURNING_GAIN)
        if gain.share > max(policy.TURNING_GAIN, policy.STACK_GROUND_DOUBT * gain.error):
            best = turned
    if best.template.treatment.barriers != first.template.treatment.barriers:
        return [best, *(way for way in ways if way.is_plain)]  # the others would cross them
    return [best if way == first else way for way in ways]


def _settled(
    comparison: StackComparison,
    ways: list[Way],
    untried: Borrowing,
    local: bool | None,
    real: Layers,
) -> Borrowing:
    """Choose the best of the ways, any others to average with it, and their error bars.

    The gaps of the `real` layers are those that the hidden values stand for.
    """
    data = comparison.data
    if data.times is not None:
        ways = [way for way in ways if comparison.was_tested(way)] or ways
    ways = sorted(ways, key=lambda way: (comparison.score(way), not way.is_plain))
    best = comparison.choose(ways[0], ways[1:])
    simple = next((way for way in ways if way.is_plain or isinstance(way, Alone)), None)
    if isinstance(simple, Alone) and data.times is not None:
        # Dates must clearly gain. A scarce variable has too few values to prove even a large gain.
        best = comparison.choose(simple, [best], doubt=1)
    if data.times is None:  # each layer's own choice of a model does better than a plain method
        ways = [way for way in ways if not way.is_plain]
        best = ways[0] if best.is_plain else best
    is_separate = isinstance(best, Alone) and data.times is None
    weights, score = comparison.averaged(best, [] if is_separate else ways)
    choice = dataclasses.replace(
        untried,
        weights=weights,
        scores={
            way: comparison.score(way)
            for way in comparison.candidates
            if way in (*weights, comparison.reference) or comparison.was_tested(way)
        },
        hidden=comparison.count,
        score=score,
        is_separate=is_separate,
    )
    if is_separate:
        return choice
    held = comparison.standardised(choice.average, local is not False)
    doubt = policy.DATES_DOUBT if comparison.by_date else policy.STACK_DOUBT
    treatment, scores = calibrate(held, PLAIN, local, doubt)
    untested = comparison.untested(best, real)
    return dataclasses.replace(
        choice,
        weights={way.prepared(data): weight for way, weight in weights.items()},
        treatment=not_narrowed(treatment, untested),
        untested=untested,
        doubt=doubt_of(scores) if scores else None,
        coverage=scores.coverage if scores else None,
    )


def _for_gaps(
    data: Layers,
    untried: Borrowing,
    variants: list[list[Way]],
    local: bool | None,
    whole: Layers,
    is_open: bool,
) -> Borrowing:
    alone, rng = Alone(untried.template), np.random.default_rng(data.numerics.seed)
    comparison = StackComparison(data, under_gaps(data, rng), alone, by_date=False)
    if comparison.count < policy.FEWEST_HIDDEN:
        # Sites' levels cannot help where each layer has its own sites, and enough of them.
        has_record = data.wanted[:, data.observed.any(axis=0)].sum() >= data.wanted.sum() / 2
        is_apart = not has_record and data.scant.mean() < 0.5 and untried.chosen == alone
        return untried if is_apart else untried.plain(data)
    ways = _rivals(comparison, variants)
    fitted = [way for way in ways if comparison.score(way) < math.inf]
    must_borrow = untried.chosen != alone and any(not isinstance(k, Nearest) for k in fitted)
    real = data if whole.targets is None else whole
    ways = ways if must_borrow else [alone, *ways]
    with contextlib.closing(comparison):
        ways = _on_ground(comparison, ways) if is_open else ways
        return _settled(comparison, ways, untried, local, real)


def _for_dates(
    data: Layers, for_gaps: Borrowing, variants: list[list[Way]], local: bool | None
) -> Borrowing:
    untried = for_gaps.between_dates()
    comparison = StackComparison(data, whole_dates(data), untried.chosen, by_date=True)
    if comparison.count < policy.FEWEST_HIDDEN:  # with few data on the thin dates, it draws lines
        return untried.plain(data) if (data.thin & data.observed.any(axis=1)).any() else untried
    close = policy.CLOSE_RATIO**2 * min(for_gaps.scores.values(), default=0)
    offered = [way for ways in variants for way in ways]
    good = [way for way, score in for_gaps.scores.items() if score < close]
    ways = [untried.chosen, *(way for way in good or offered if way.fills_empty_dates)]
    ways += [way for way in offered if way.is_plain]
    if (data.thin & ~data.scant).any():  # these have values enough for the methods of full dates
        if not isinstance(for_gaps.chosen, Regression):
            ways.append(next(way for way in offered if isinstance(way, Regression)))
        ways.append(for_gaps.chosen)
    with contextlib.closing(comparison):
        return _settled(comparison, list(dict.fromkeys(ways)), untried, local, data)


def reused(
    saved: Borrowing,
    data: Layers,
    treatments: Mapping[int, TreatmentOptions],
    typical: Mapping[int, Array],
    in_windows: bool,
) -> Borrowing | str:
    """Suit an earlier choice to the values of another stack, or say why it cannot serve."""
    if saved.scales.keys() != typical.keys() or (saved.thin is None) != (data.times is None):
        kind = "with dates" if saved.thin else "without dates"
        raise InputError(
            f"the model is for a stack {kind} of {len(saved.scales)} variables or bands, "
            "and this is another"
        )
    if (
        None not in (units := {saved.length_units, data.labels.length_units})
        and len({*map(symbol, units)}) > 1
    ):
        raise InputError(
            f"the model's lengths are in {saved.length_units}, and these coordinates in "
            f"{data.labels.length_units}"
        )
    if treatments[0].barriers and not saved.template.treatment.barriers:
        return "the saved methods were chosen without barriers"
    for way in saved.weights:
        if way.template.treatment.barriers and not data.ground:
            return "the saved methods were chosen among barriers, and none are given"
        if not way.applies_to(data) or (in_windows and not way.works_in_windows):
            return f"the saved method, {way}, cannot fill this stack"
    scales = {
        k: scales_of(data, saved.template.treated(scale), treatments, {k: typical[k]})[k]
        for k, scale in saved.scales.items()
    }
    thin = saved.thin and dataclasses.replace(saved.thin, untested=0.0)
    return dataclasses.replace(saved, scales=scales, thin=thin, untested=0.0, is_reused=True)


def choose_borrowing(
    whole: Layers,
    model: Model | None,
    treatments: Mapping[int, TreatmentOptions],
    typical: Mapping[int, Array],
    *,
    trend: str,
    must_borrow: bool,
    has_gaps: bool,
    has_thin: bool,
    in_windows: bool,
) -> Borrowing:
    """Choose on some layers for a whole stack, of whose quantities `typical` has samples.

    `has_gaps` and `has_thin` say whether the stack has gaps in full dates, and thin dates to fill.
    To save time, the methods are compared on a crop. If none wins clearly, they are compared again
    on one at least twice as large, since scenes differ from place to place.
    """
    whole, options = merged(whole, find_twins(whole)), treatments[0]
    scales = scales_of(whole, model, treatments, typical)
    local = with_options(model, options).treatment.local > 0 if model else options.local
    small, large = (max(_FEWEST_SITES, values // len(whole)) for values in policy.COMPARED_VALUES)

    def on(data: Layers) -> Borrowing:
        ground = options.over(model.treatment if model else PLAIN).of_ground
        template = (model or layer_model(data, ground.barriers)).treated(ground)
        way = Regression(template).variants(data, False)[0] if must_borrow else Alone(template)
        untried = Borrowing(
            weights={way: 1.0},
            template=template,
            trend=trend,
            spares=(Alone(template), TwoWay(template, is_spare=True)),
            treatment=Treatment(local=float(bool(local))),
            is_separate=not must_borrow and data.times is None,
        )
        if not has_gaps:
            return untried
        variants = _variants(data, template, not model, in_windows)
        return _for_gaps(data, untried, variants, local, whole, not model)

    with steps("Choosing how to borrow", 1 + has_thin) as advance, holding():
        choice, thin = on(crop := whole.crop(small).transformed(scales)), None
        if choice.gain <= policy.LARGE_GAIN and whole.sites.size >= 2 * small and has_gaps:
            choice = on(whole.crop(large).transformed(scales))
        advance()
        if whole.times is not None and has_thin:
            variants = _variants(crop, choice.template, not model, in_windows)
            thin = _for_dates(crop, choice, variants, local)
        elif whole.times is not None:
            thin = choice.between_dates()
    if choice.untested == 0 and not choice.scores and whole.observed.any():
        places, seen = whole.places(), whole.observed.any(axis=0)
        share = share_beyond_spacing(places[seen], places[whole.wanted.any(axis=0)])
        choice = dataclasses.replace(choice, untested=share)
    return dataclasses.replace(
        choice, scales=scales, thin=thin, length_units=whole.labels.length_units
    )
