"""The thresholds by which `fill` decides, each with its meaning and its evidence.

"The trials" are the real data sets of the benchmarks. The rules were developed on them, so a value
that rests on them alone is a judgement, which other data may overturn. Sizes that trade only time
for numerical accuracy stand beside their algorithms instead.
"""

# --- Comparing two candidates on hidden values

CLEAR_ERRORS = 2.5
"""A gain of so many standard errors is clear. It is over 2, since each fold is another look."""
NEGLIGIBLE_GAIN = 0.01
"""A gain that is surely below this share needs no more folds: another seed moves a fill as much."""
FEWEST_TO_SETTLE = 500
"""No comparison ends early on fewer hidden values. These give an RMSE to about 3%."""
FEWEST_TO_COMPARE = 30
"""With fewer values nothing is compared, since an RMSE of them is uncertain by over 13%."""
FEWEST_TO_FIT = 3
"""A layer with no more values than this beyond its trend's is empty: a model has 3 parameters."""

# --- The model of a scene or of points

COMPARED_CELLS, COMPARED_POINTS = 250_000, 20_000
"""Candidates are compared on a crop of this size. More would rank them no better."""
FEW_CELLS = 2000
"""On more cells, candidates are fitted and kriged only as closely as a ranking needs."""
FITTED_TERMS = 12_000
"""So many terms of Vecchia's likelihood are then summed, which give the parameters to 2%. Points
get half as many, since no two of theirs share any work."""
LIKELIHOOD_WEIGHT = 2.0
"""The likelihood can outweigh a gain of so many standard errors: one that chance could give."""
LIKELIHOOD_WEIGHT_IF_ROUGH = 3.0
"""A very rough model often ties on hidden values, yet carries a level less far into a wide gap."""
LIKELIHOOD_WEIGHT_IF_CLUSTERED = 0.5
"""Along survey lines, the likelihood sees only lags far shorter than those to the targets."""
DECISIVE_LIKELIHOOD, PENALTY = 20.0, 3.0
"""A lead in log-likelihood that gets most of that weight, and the price of each parameter. Both are
above the textbook's, since a wrong model's likelihood overrates its evidence. Set on the trials."""
ROUND_RATIO, STRONG_RATIO = 1.05, 4.0
"""An anisotropy below the first ratio is dropped: no fill could tell it from 1. One above the
second ruins a fill if it is false, so it must hold on values that it was not fitted to."""
LAST_TERMS = 24_000
"""The last fit of large data sums so many, or half for points. That fixes them to about 1.5%."""
MOST_FOR_EXACT, MOST_FOR_EXACT_IF_NOISY = 20_000, 2**16
"""On more cells the last fit is Vecchia's. The exact one moves a fill by 1% of its deviation."""
COMPARED_AMONG_BARRIERS, FITTED_AMONG_BARRIERS = 20_000, 4000
"""With barriers, candidates are compared and fitted on so many cells, since each needs a factor."""
BARRIER_DOUBT = 0.5
"""A mask is taken as barriers if that gains so many standard errors."""
LEAK, LEAKING_SHARE = 3.0, 0.02
"""It is also if the data across it move this share of the gaps by so many standard deviations.
Where the mask parted nothing, simulated and real scenes reached 2.5."""
DIRECTION_ERRORS = 1.0
"""Directions are followed for any gain, since they help on most real scenes. A wrong choice costs
little, so a gain or a loss of so many standard errors ends the trial. A raster that is compared on
a crop needs more than a `NEGLIGIBLE_GAIN`, since they would add a third to its time."""
TURNED_CELLS = 2**15
"""They are tried in a window of so many cells in each fold, since they need a factor."""
NARROWEST_FOR_DIRECTIONS = 16
"""A raster with a shorter side shows no direction, whose windows are about as wide."""

# --- The model of a series

SERIES_DOUBT = 2.0
"""Hidden values overrule a series' likelihood only by so many standard errors. A sum has a term
for each scale, so its likelihood is not decided by the shortest lags alone."""
FITTED_STRETCH = 8000
"""A model is built on so many values, which fix it as well as any fill could show."""
FEWEST_TURNS, FEWEST_DRIFTING_TURNS, FEWEST_UNNAMED_TURNS = 2, 4, 5
"""The turns that a series must span for a cycle of the calendar, a drifting one, and one of its
own. With fewer, a cycle cannot be told from a wander."""
CLEAR_PEAK = 30
"""A peak is a cycle at so many times the periodogram around it. Chance gives about log n."""
NEGLIGIBLE_WAVE, SLIGHT_TERM = 0.003, 0.05
"""The shares of the fill's error variance below which a wave, or a term, could not help it."""
DRIVER_MARGIN = 0.01
"""Other columns must lower a series' CRPS by this share. Useless ones then cost it under 1%."""
SHORTEST_TABLE = 60
"""Columns drive each other only from so many rows. A shorter table shows no lags or cycles."""

# --- The priors of what `fill` adds by itself

HARMONIC_DECAY = 1.5
"""A cycle's k-th harmonic is expected to be k to this power smaller than its first. A jump in the
cycle would give 1, and a corner 2."""
LEAST_PRIOR, MOST_PRIOR = 0.5, 4.0
"""A term's prior variance is at least the first share of its estimate's, so that no chance drops it
whole. It is at most the second multiple of the values' variance."""
SLOPE_REACH = 0.5
"""A slope goes on for this share of the data's extent beyond them, and then levels off."""
UNCLEAR = 1.5
"""Another seed moves a gain by so many standard errors. Within them, a slope counts for a half if
the likelihood shows it, and else for nothing. As many again add a half, or take it away."""
RATIO_PRIOR = 0.7
"""The prior standard deviation of the anisotropy's logarithm, along each of its two directions.
It makes a ratio of 10 cost 5 units of log-likelihood, and one of 100 cost 22."""

# --- The floor

BEYOND, UNSEEN_PHASES = 2.0, 0.2
"""A gap is *untested* if it lies so many times as far from the data as the farthest hidden values,
or in a stretch of this share of a cycle that was never observed."""
SOME_UNTESTED, MOSTLY_UNTESTED = 0.1, 0.5
"""From the first share of such gaps, validation may not narrow the error bars, and the summary says
so. From the second there is a warning."""
SUPPORTED = 1.0
"""The data support a fill, or a covariate's effect, for so many times their range beyond it."""
INFLATED = 2.0
"""Under a transform, a large variance raises the mean. A fill may not average so many times both
its own medians and the data."""
RARE_SHOWER = 0.99
"""One wet site on a dry date is an outlier above this quantile of the other dates' wet values."""

# --- Networks

SUSPECT = 5.0
"""An observation is suspect if it lies so many standard deviations from what the other stations
predict. Real errors have heavy tails, so this is far beyond what a normal variable would need."""
FEWEST_FOR_A_BIAS = 8
"""From so many values, a station's usual error and its scatter are allowed for."""

# --- Transforms and bounds

PILE, FEWEST_IN_A_PILE = 0.01, 3
"""This share and count of values exactly at a bound show that it is one, and no accident."""
POWERS = (0.5, 0.25, 0.0)
"""The transforms that skewed data try, the mildest first. The power 0 is the logarithm."""
TRANSFORM_MARGIN, TRANSFORM_LOSS = 0.005, 0.03
"""A stronger one must lower the CRPS by the first share. After a loss of the second, no stronger
one is tried. Set on the trials."""
WORSE_MEAN = 1.15
"""A transform may raise the RMSE by this factor at most: sharp intervals can hide a ruined mean."""
LARGEST_COUNT = 50
"""Whole numbers from 0 are counts if their median is at most this. Larger ones, such as heights or
grey levels, are described as well by a continuous distribution."""
CENSORED_MARGIN = 0.01
"""With censored values, a less usual scale must gain so much log-likelihood for each value. They
are correlated, so chance gives more than it would to independent ones."""

# --- Error bars

FEWEST_TO_CALIBRATE = 50
"""Fewer hidden values correct nothing, since under three of them lie outside a 95% interval."""
FIELD_DOUBT, SERIES_SPREAD_DOUBT, STACK_DOUBT, DATES_DOUBT = 2.0, 1.0, 0.0, 2.0
"""Error bars are corrected if they are off by so many standard errors. A stack's variances are
approximate, so any correction is made. Whole dates are few, and so is their evidence."""
MOST_CORRECTION = 4.0
"""No correction exceeds this factor. Beyond it the model is wrong in more than its scale."""
LOCAL_STRENGTHS, LOCAL_MARGIN = (0.7, 0.85, 1.0), 0.005
"""The exponents of the local variance that are tried, and the share of the score that one must
gain. Roughness between neighbours tells only part of that in a gap. Set on the trials."""
UNEVEN_ROUGHNESS = 0.1
"""A large raster's error bars follow its roughness if the log of that scatters by more."""
ROUGHER = 10.0
"""Data that have so many times the local variance of the part that was validated are warned of."""
POOR_COVERAGE, POOR_COVERAGE_IN_A_FIFTH = 0.9, 0.8
"""95% intervals that clearly hold less are warned of: they miss twice, or four times, too often."""

# --- Stacks

THIN_SHARE = 0.25
"""A date with under this share of the fullest one's values is *thin*: the dates around it may say
more than it does itself. A layer with under this share of the sites is a *patch*."""
SCANT_SHARE, FEW_VALUES = 0.1, 200
"""A thin date below both this share and this count is *scant*, and gets no model of its own. Any
layer below the count keeps the typical range and nugget, which it could not estimate."""
OWN_SHAPE_GAIN = 3.0
"""It does get its own for this gain in log-likelihood, which chance gives one time in twenty."""
FEWEST_IN_A_GROUP, HALO = 32, 4
"""A long stack is filled in groups of so many layers, which gives each all the predictors that it
can use. So many dates on either side lend to it, and screen off those beyond them."""
MOST_PREDICTORS, PREDICTOR_REACH = 30, 40
"""A layer is regressed on so many others at most. One that lies so many layers away has half the
claim. Set on the trials."""
INHERITED_SHARE = 0.25
"""This share counts of the variance that filled predictors pass on, since the residual's model
holds the rest. With a half, validation narrowed the error bars too far on simulated images."""
COMPARED_VALUES = 100_000, 1_500_000
"""Methods are compared on a crop of the first size, and of the second if none gains clearly."""
MOST_HIDDEN, ENOUGH_TO_CALIBRATE, FEWEST_HIDDEN = 15_000, 6000, 10
"""The hidden values at which a comparison stops; those that calibration takes, since with fewer it
lost its coverage; and those without which nothing is compared."""
STACK_GROUND_DOUBT = 2.0
"""A stack takes barriers or directions if they gain so many standard errors: every layer pays."""
TURNING_GAIN = 0.04
"""Directions add a third to a stack's time, so they must also lower its squared error by this."""
LARGE_GAIN = 0.1
"""A method that lowers the RMSE by this share has won, and a dearer variant must gain as much."""
CLOSE_RATIO = 1.15
"""A method whose RMSE is this factor above the best adds nothing to it. Set on the trials."""
AVERAGING_GAIN = 0.02
"""One more method in an average must lower its squared error by this share, to be worth its time.
Between two that tie, half of it will do."""
PASSING_SHARE = 0.2
"""A field in time is tried if a date shares so much more with the next than with distant ones."""
MOVING_SHARE = 0.75
"""Motion is tried if a shift leaves at most this share of the squared change between dates."""
FEWEST_FOR_LEVELS, FEWEST_FOR_SEASONS, FEWEST_FOR_STATIONS = 6, 16, 30
"""The dates from which each site gets a level, a cycle, and its covariances with the others."""
ENOUGH_TO_HIDE_IN = 3000
"""If the dates with gaps hold fewer values, the other dates get copies of those gaps."""
MOST_STATIONS = 500
"""The covariance between sites' records needs their number cubed in time, so it stops here."""
TWIN_DIFFERENCE = 0.1
"""Layers with one timestamp are one scene if they differ by under this share of their variance."""
