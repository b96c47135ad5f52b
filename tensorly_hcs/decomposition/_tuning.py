"""The solvers' constants, each with its reason.

A *gain* is the share of the error that a step must remove to earn another. Times are those of
two cores in float64; ``make benchmark`` and ``tests/decomposition`` show what a change costs.
"""

from typing import NamedTuple

# The planner

#: Data this small is solved in memory: a sketch pass would cost as much as a sweep.
SMALL_ENTRIES = 1 << 17
#: A sweep over so many entries takes about a millisecond. It is not worth saving, or a device.
CHEAP_ENTRIES = 1 << 20
#: The most that a partial projection or a sketch holds, and that is loaded from disk: 67 MB.
PROJECTION_ENTRIES = 1 << 23
#: A partial projection holds at most this share of the data.
PROJECTED_SHARE = 1 / 4
#: The multiply-adds in the time that HOOI's sketches and spare vectors add, at any size. Data of
#: under three million entries is then faster without them.
PROJECTION_OVERHEAD = 60_000_000
#: A sketch with c columns raises the error by about rank / (2 c).
SKETCH_COLUMNS_PER_RANK = 300
#: With fewer columns, two heavy entries of a matrix are likely to share one, so hashes are stacked.
#: Without that, 30 spikes in 600 x 700 at rank 10 reach 1.6 times the best error.
NARROW_SKETCH = 1000
#: The most that is formed for sparse data, as a projection, a core or a residual: 537 MB.
LARGEST_PROJECTION = 1 << 26
#: Matrix-free HOOI forms no projection that outweighs the stored entries this many times.
PROJECTION_PER_ENTRY = 16
#: A core of this size adds little to the cost of a pass or of a matrix-free sweep.
SMALL_CORE = 1 << 13
#: BLAS starts no threads for a tensor this small, and holding them adds a fifth at 8 x 8.
UNTHREADED_ENTRIES = 1 << 10
#: Above this rank, the work on the factors alone is large enough to gain from BLAS's threads.
THREADED_RANK = 256
#: The most vectors that a compression has beyond the rank of a constrained model.
PADDING = 10

# Singular vectors

#: With no more rows or columns than this, `eigh` is faster than subspace iteration.
EXACT_SIZE = 64
#: `eigh` or an inverse takes as long as this many multiply-adds of BLAS, times its size cubed.
EIGH_COST = 8
#: Exact vectors may cost this many times as much, since subspace iteration then needs more sweeps.
EXACT_WORTH = 2
#: Without spare vectors, a Gram matrix is worth so many steps of subspace iteration to HOOI.
CAREFUL_STEPS = 4
#: With so many columns for each row, a Gram matrix is first tried in single precision. With fewer,
#: that saves less than a second `eigh` would cost.
WIDE = 16
#: The eigenvectors of a longer mode's Gram matrix take about a second or more.
GRAM_SIZE = 1500
#: The most vectors or components that are carried beyond a rank that may yet change. For streams,
#: half as many left up to 1.4% more error on seven real tensors.
SPARE_VECTORS = 20
#: In units of epsilon, how far rounding can move a sum of products.
ROUNDING = 32

# Convergence

#: TensorLy's default for ``n_iter_max``.
MAX_SWEEPS = 100
#: The default limit of constrained solvers where each sweep takes one slow pass per mode.
SLOW_SWEEPS = 2
#: The most sweeps on one partial projection. By then its stale modes limit the fit.
PROJECTION_SWEEPS = 20
#: The gain of a sweep on the data. It is TensorLy's ``tol`` for Tucker, made relative to the error.
SWEEP_GAIN = 1e-4
#: The gain of a dearer step, such as a pass: the 0.1% by which an error may exceed a converged one.
PASS_GAIN = 1e-3
#: The gain of a sweep on a core, which costs next to nothing.
FINAL_GAIN = 1e-5
#: The gain of a sweep from a random start, which no search has brought past the plateaus on which
#: nearly parallel components have yet to part.
PLATEAU_GAIN = 1e-7
#: Extrapolated sweeps gain unevenly, so a run ends only after so many slow ones in a row.
PATIENCE = 2
#: The squared signal error counts this many times beside the loss: `SWEEP_GAIN` is 0.5% of it.
SIGNAL_WEIGHT = 25
#: A solver may stop this share of the squared signal error short. That is 1% of the signal error,
#: which leaves the estimate room to be five times too low.
SHORTFALL = 0.02
#: A step of HOOI gains nothing if its modes have a gap in their spectra, so the step before it
#: counts too, with this weight. Of 102 real cases, 2 then end over `PASS_GAIN` short, and not 5.
EARLIER_WEIGHT = 0.25
#: Where a choice rests on a rough estimate, quantities within this share count as alike.
MARGIN = 0.1

# Descent, and the search among starts


class _Momentum(NamedTuple):
    first: float
    growth: float
    shrinkage: float


#: The weight of the last step in an extrapolation, and the factors by which it changes. These are
#: near the values that Ang and Gillis recommend.
MOMENTUM = _Momentum(first=0.5, growth=1.1, shrinkage=1.5)
#: Sweeps before extrapolation begins. They settle which minimum is approached, and show whether
#: an algebraic start is exact.
PLAIN_SWEEPS = 3
#: So many steps of an iteration that is like the power method show where it leads.
PROBE_SWEEPS = 4
#: A search may cost as much as this many sweeps on the data.
SEARCH_SWEEPS = 120
#: The most sweeps for one start in the race, and the most random starts that join it by default.
RACE_SWEEPS, RANDOM_STARTS = 300, 6
#: Further components that are tried beside those of the race's winner.
SPARE_COMPONENTS = 2
#: Nearly parallel components can take this many sweeps on a core to part.
CORE_SWEEPS = 2000
#: The winner may go beyond the search's budget up to this many multiply-adds: about half a second.
CHEAP_WORK = 2e9
#: The fixed cost of one mode of a sweep in multiply-adds: in the interpreter, and in the kernel.
SWEEP_OVERHEAD = (400_000, 10_000)
#: Up to so many multiply-adds for one factor, the kernel on one thread beats BLAS on all.
COMPILED_WORK = 1 << 23
#: A longer list of ranks to sweep is a slip: its fits would never end.
MOST_SWEPT_RANKS = 1000
#: Steps of ADMM in one update. The other parts move next, so it need not converge.
ADMM_STEPS = 6
#: ADMM's penalty for a Tucker core, in units of the geometric mean of the eigenvalues. From 4 to 50
#: it makes little difference.
ADMM_PENALTY = 15

# Validation

#: Two components whose cosines have a product below minus this cancel each other. It is the usual
#: limit in chemometrics.
DEGENERACY = 0.85
#: The chance that a mode of Gaussian data has an outlier, by leverage and again by residual.
FALSE_ALARMS = 0.01
#: An index with less leverage cannot sway a model, however unusual it is (Huber, 1981).
HIGH_LEVERAGE = 0.2
#: The least match between restarts or halves, and the least core consistency, of a suggested rank.
#: It is the usual limit for calling two spectra equal.
ALIKE = 0.95
#: The samples are halved so many times, since one split may leave a rare component in one half.
SPLITS = 3

# PARAFAC2

#: The starts that race by default.
SLICE_STARTS = 8
#: The slices for each component on which they race, if there are many more.
RACED_SLICES = 20
#: The gain of an iteration on the small squares.
SLICE_GAIN = 1e-6
#: Sweeps of ALS between two updates of the projections.
INNER_SWEEPS = 3

# Other losses

#: Huber's threshold over the median absolute residual. It is 1.345 standard deviations of Gaussian
#: noise, at which the fit keeps 95% of the precision of least squares.
HUBER = 2.0
#: Huber's starts see no value beyond this many times the upper quartile of the magnitudes.
FAR_OUTLIER = 20
#: The starts that race for Huber's loss, and for any loss if its cells are few.
LOSS_STARTS = 4
#: Every slice expects at least this share of an event, so that no cell has a rate of zero.
LEAST_EVENTS = 0.01
#: The share of the data on which a rank sweep scores a loss by default.
HELD_OUT = 0.1
#: A loss takes as long for one cell as a kernel for so many entries. Pieces then fit in the cache.
ELEMENTWISE_COST = 16

# Observed cells


class _ByModel(NamedTuple):
    cp: int
    tucker: int


#: The strengths of the regulariser among which held-out cells choose. On six real tensors, with 3%
#: to 70% of their cells or fibres observed, the best one lay between 0.003 and 2.
STRENGTHS = (1, 0.5, 0.25, 0.1, 0.03, 0.01, 0.003)
#: The share of the cells that is held out for that choice.
VALIDATION_SHARE = 0.15
#: The strength where no cells can choose. Under white noise it adds at most 2% to the signal error.
MILD_STRENGTH = 0.1
#: The most sweeps at each strength that is passed through.
STAGE_SWEEPS = 10
#: An idle component is kept at this share of what the regulariser takes off an active one.
IDLE_SIZE = 0.01
#: Steps of conjugate gradients for a Tucker core in one sweep.
CORE_STEPS = 2
#: Above this rank, a fit to fewer cells than unknowns would take minutes, and so is refused.
HIGH_CELL_RANK = 50
#: Filling the gaps serves from this observed share on, if they are not whole fibres.
FILLED_SHARE = 0.25
#: It also needs so many cells for each parameter, or else the regulariser matters.
CELLS_PER_PARAMETER = _ByModel(cp=100, tucker=20)
#: With this share observed, the user wants a model of the data more than guesses at its gaps.
NEARLY_COMPLETE = 0.95
#: A sweep on cells may take this many times the arithmetic of filling, for its better model.
DEAREST_CELL = 15
#: Where a pass is slow, so many cells are always gathered, and more if most are missing.
FEW_CELLS = 1 << 20
#: The share of the machine's memory that gathered cells may take.
CELL_MEMORY = 0.25

# Ranks from an error bound

#: The first guess. Up to this rank, a pass costs little more than at rank one.
FIRST_RANK = 26
#: With no longer mode, exact spectra cost less than the first guess.
SHORT_MODE = 256
#: In units of epsilon, how far rounding a model to its type moves it.
MODEL_ROUNDING = 8
#: Along a longer mode, the rounding of a sum of like values grows with its length.
LONG_SUM = 20_000
#: A difference of norms is trusted if the bound allows this many times its rounding.
PRECISE = 50
#: A sketch with this many columns per row shows the spectrum above its own noise.
WIDE_SKETCH = 16
#: A fall by this factor between two eigenvalues is taken for the end of the signal. Cutting there
#: halves the time on 150^3 with 10% noise.
SPECTRAL_GAP = 10
#: A stream's estimate is noisy. Each try loses at least a tenth less, and then its full rank stays.
STREAM_TRIALS = 20

# Tensor trains

#: The sketch's rows for each basis vector. With 10% noise, three passes then suffice.
TRAIN_BUCKETS = 32
#: An entry of the thin product takes so many times the work of an entry of the sketch.
THIN_COST = 4
#: In memory, projections pay while they hold at most this share of the data.
TRAIN_SHARE = 1 / 3
#: Subspace iteration on a large unfolding takes about so many steps.
TRAIN_STEPS = 6

# Streams

#: Beyond this the recovery warns. A hashed basis of sound sizes has a condition number near 3.
MAX_CONDITION = 100
#: It also warns at this many times the error that its sketches promise.
FAR_WORSE = 3
#: Steps of conjugate gradients on the core. Ten gained 1.3% on Kinetic, and 0.1% at most on six
#: other real tensors.
JOINT_CORE_STEPS = 5
#: A factor sketch's mode with more buckets gets one weight, not a matrix, whose cost is cubic.
#: One weight everywhere left 4% more error on Kinetic, and under 0.5% on six other real tensors.
MAX_WHITENED_BUCKETS = 128
#: A hashed factor sketch needs this many columns per basis vector. With fewer, which only a tight
#: max_bytes gives, the joint fit lay up to a quarter further from a clean synthetic tensor.
MIN_COLUMNS_PER_VECTOR = 4
