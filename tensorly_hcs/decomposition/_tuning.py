"""The solvers' constants, each with its reason.

A *gain* is the share of the error that a step must remove to earn another. Times are those of
two cores in float64; ``make benchmark`` and ``tests/test_signal.py`` show what a change costs.
"""

from dataclasses import dataclass

# The planner

#: Data this small is solved in memory: a sketch pass would cost as much as a sweep.
SMALL_ENTRIES = 1 << 17
#: The most that a partial projection or a sketch holds, and that is loaded from disk: 67 MB.
PROJECTION_ENTRIES = 1 << 23
#: A partial projection holds at most this share of the data. In memory it may hold the second, if
#: a pass then needs only one: an MRI scan at ranks of a third of its sides takes half the time.
PROJECTED_SHARE, LARGEST_SHARE = 1 / 4, 0.45
#: A sketch with c columns raises the error by about rank / (2 c).
SKETCH_COLUMNS_PER_RANK = 300
#: Exact sweeps follow the sketch of sparse data, and it must not cost more than they do.
SPARSE_SKETCH_ENTRIES = 1 << 16
#: With fewer columns, two heavy entries of a matrix are likely to share one, so hashes are stacked.
#: Without that, 30 spikes in 600 x 700 at rank 10 reach 1.6 times the best error.
NARROW_SKETCH = 1000
#: Matrix-free HOOI forms no larger projection (537 MB), and goes through the core instead.
LARGEST_PROJECTION = 1 << 26
#: Nor one that outweighs the stored entries this many times, unless it is small anyway.
PROJECTION_PER_ENTRY, SMALL_PROJECTION = 16, 1 << 22
#: Through a core of this size, a matrix-free sweep costs no more than with a projection.
SMALL_CORE = 1 << 13
#: BLAS starts no threads for a tensor this small, and holding them adds a fifth at 8 x 8.
UNTHREADED_ENTRIES = 1 << 10
#: Above this rank, the work on the factors alone is large enough to gain from BLAS's threads.
THREADED_RANK = 256

# Singular vectors

#: With no more rows or columns than this, `eigh` is faster than subspace iteration.
EXACT_SIZE = 64
#: `eigh` takes as long as this many multiply-adds of BLAS, times the cube of its size.
EIGH_COST = 8
#: Exact vectors may cost this many times as much, since subspace iteration then needs more sweeps.
EXACT_WORTH = 2
#: The eigenvectors of a longer mode's Gram matrix take about a second or more.
GRAM_SIZE = 1500
#: From a guess, a larger matrix gets one step of subspace iteration, not two: more sweeps follow.
ONE_STEP_ENTRIES = 1 << 17

# Convergence

#: TensorLy's default for ``n_iter_max``.
MAX_SWEEPS = 100
#: For a sweep on the data. It is TensorLy's ``tol`` for Tucker, made relative to the error.
SWEEP_GAIN = 1e-4
#: The squared signal error counts this many times beside the loss: `SWEEP_GAIN` is 0.5% of it.
SIGNAL_WEIGHT = 25
#: The most sweeps on one partial projection. By then its stale modes limit the fit.
PROJECTION_SWEEPS = 20
#: A pass holds many such sweeps, so it must gain more than one of them to earn another.
CP_PASS_GAIN = 2.5e-3
#: HOOI ends when all further sweeps are expected to gain this much: a quarter of the 0.1% by which
#: the error may exceed a converged one.
HOOI_REMAINDER = 2.5e-4
#: Up to this size it goes on to a stall. A 64 x 64 x 3 x 3 kernel else ended 0.2% above that.
CHEAP_ENTRIES = 1 << 20
#: On real data the gains of HOOI soon fall by no less than this factor a sweep, and by no more.
HOOI_RATES = (0.35, 0.9)
#: Tucker also stops if it expects at most this share of the squared signal error from another
#: pass. That is 1% of the signal error, which leaves the estimate room to be five times too low.
TUCKER_SHORTFALL = 0.02
#: On real data that expectation was never too low, so it may reach the whole 0.1% of the error.
TUCKER_PASS_GAIN = 1e-3
#: CP on a core ends when the last third of its sweeps has gained this share of the same.
CP_SHORTFALL = 0.01
#: Nearly parallel components can take this many sweeps on a core to part.
CORE_SWEEPS = 2000

# CP

#: Sweeps before extrapolation begins. They settle which minimum is approached.
PLAIN_SWEEPS = 3
#: Sweeps without the penalty, in which the components of a blind start take on their sizes.
UNPENALISED_SWEEPS = 2
#: Under a numeric ``tol``, once a pass gains less than this, so many sweeps share each projection.
POLISH_GAIN, POLISH_SWEEPS = 0.1, 20
#: On a longer mode, two further passes over the factor cost more than checking that they can go.
LONG_MODE = 2000
#: Sweeps on the residual for a restarted component, and for the many that an exchange tries.
RESTART_SWEEPS, EXCHANGE_SWEEPS = 6, 3
#: The interpreter's cost for one mode of a sweep, in multiply-adds.
SWEEP_OVERHEAD = 400_000
#: That of its normal equations, over the cube of the rank. LAPACK is far slower than BLAS.
SOLVE_COST = 10
#: A search on a core may cost as much as this many sweeps on the data.
SEARCH_BUDGET = 120
#: Its best run may go beyond that budget up to this many multiply-adds: about half a second.
CHEAP = 2e9
#: A challenger runs only until it slows down, and the leader until it has converged.
TRIAL_GAIN, FINAL_GAIN = 1e-4, 1e-5
#: Extrapolated sweeps gain unevenly, so a run ends only after so many slow ones in a row.
PATIENCE = 3
#: For a sweep from a random start, which no search has brought past the plateaus on which nearly
#: parallel components have yet to part. There a sweep can gain a tenth of `FINAL_GAIN`.
PLATEAU_GAIN = 1e-7
#: Errors within this share of each other count as the same minimum.
SAME_MINIMUM = 2e-3
#: A first run that converges this quickly has met few minima, so one confirmation is enough.
QUICK_SWEEPS = 16
#: A sweep over so many entries is too short to pay for a device's launches.
HOST_ENTRIES = 1 << 18
#: On a larger core, a search would cost more than all sweeps over sparse data.
SEARCHED_CORE = 1 << 20
#: In a rank sweep, a run with this many times the best loss is stuck, and gets another try.
STUCK = 1.2
#: A longer list of ranks is a slip: its fits would never end.
MOST_SWEPT_RANKS = 1000


@dataclass(frozen=True)
class Effort:
    """How hard a multi-start search tries, in sweeps of ALS."""

    #: For each start, before the leader is chosen.
    race: int
    #: The most for a challenger.
    trial: int
    #: The most for the leader.
    final: int
    #: The search ends when so many challengers have lost.
    failures: int


#: Three sweeps show whether the algebraic start is exact. `SEARCH_BUDGET` ends most searches.
CP_SEARCH = Effort(race=3, trial=300, final=300, failures=17)
#: The restarts of a rank sweep stay apart, since their agreement is a part of its result.
ONE_RUN = Effort(race=1, trial=0, final=300, failures=0)
RETRY = Effort(race=3, trial=300, final=300, failures=1)

# Non-negative models

#: HALS takes longer than ALS to tell starts apart. On data with a huge mean, a single failed
#: challenge left it 18% behind TensorLy.
NON_NEGATIVE_SEARCH = Effort(race=40, trial=40, final=500, failures=3)
#: Here each sweep reads all nonzeros, and the driver's own sweeps follow.
SPARSE_SEARCH = Effort(race=4, trial=4, final=1, failures=1)
#: Unconstrained sweeps that show whether sparse data is near enough to a small core.
PROBE_SWEEPS = 4
#: This CP model is only the start of a Tucker model, so it need not converge.
TUCKER_START_SEARCH = Effort(race=40, trial=40, final=1, failures=1)
#: The share of `SEARCH_BUDGET` for the unconstrained model that serves as one of the starts.
SIGNED_START_BUDGET = 0.2
#: The most sweeps of non-negative Tucker on a compression, and the gain for one on the data.
NON_NEGATIVE_TUCKER_SWEEPS, NON_NEGATIVE_TUCKER_GAIN = 200, 5e-4
#: ADMM steps for the core in one sweep. The factors move next, so it need not converge.
ADMM_STEPS = 6
#: In units of the geometric mean of the eigenvalues. From 4 to 50 it makes little difference.
ADMM_PENALTY = 15
#: The default sweeps where each takes one slow pass per mode.
SLOW_NON_NEGATIVE_SWEEPS = 2

# Observed cells. The strengths were chosen on six real tensors, with 3% to 70% of their cells or
# fibres observed: the best one lay between 0.003 and 2.

#: The strengths of the restraint among which held-out cells choose, and the share of those cells.
STRENGTHS, VALIDATION_SHARE = (1, 0.5, 0.25, 0.1, 0.03, 0.01, 0.003), 0.1
#: Few held-out cells choose by luck. So as many folds run as hold this many cells between them,
#: and the most folds together hold out every cell.
VALIDATED_CELLS, MOST_FOLDS = 100_000, 5
#: The same where the gaps are fibres, whose cells say little more than one of them would.
VALIDATED_FIBRE_CELLS = 800_000
#: Their squared errors count as equal within this share.
VALIDATION_GAIN = 2e-3
#: Where no cells can choose. Under white noise it adds at most 2% to the signal error.
MILD_STRENGTH = 0.1
#: The way down to that.
ANNEALING = (1, 0.3)
#: The most sweeps at one strength on the way, and the gain that each must make.
STAGE_SWEEPS, STAGE_GAIN = 10, 1e-3
#: For the fits of a rank sweep. Surplus components would go on fitting noise for long.
SWEPT_GAIN = 5e-4
#: So many slow sweeps in a row end a run.
CELL_PATIENCE = 2
#: An idle component is kept at this share of what the restraint takes off an active one.
IDLE_SIZE = 0.01
#: One that adds less than so many times that size to the others starts again.
REVIVED_SIZE = 10
#: Where on the path the weakest component is moved; the sweeps and the gain that must prove it.
CHALLENGE_STRENGTH, CHALLENGE_SWEEPS, CHALLENGE_GAIN = 0.25, 4, 0.02
#: Two components whose cosine is above this are tried as one.
TWIN_COSINE = 0.9
#: For a sweep of Tucker, which costs several of CP and starts from a converged CP model.
CELL_TUCKER_GAIN = 2e-3
#: Steps of conjugate gradients for a Tucker core: in a sweep, and for given factors without one.
CORE_STEPS, FIRST_CORE_STEPS = 2, 20
#: Steps of subspace iteration for the first bases, and the further vectors that speed them.
CELL_BASIS_STEPS, SPARE_VECTORS = 4, 4
#: Above this rank, a fit to fewer cells than unknowns would take minutes, and so is refused.
HIGH_CELL_RANK = 50
#: In units of epsilon, how far rounding moves a model's value at a cell.
CELL_ROUNDING = 16
#: Filling the gaps serves from this observed share on, if they are not whole fibres. It also needs
#: so many cells for each parameter, or else the restraint matters. CP overfits sooner.
FILLED_SHARE, CELLS_PER_PARAMETER, TUCKER_CELLS_PER_PARAMETER = 0.25, 100, 20
#: With this share observed, the user wants a model of the data more than guesses at its gaps.
NEARLY_COMPLETE = 0.95
#: A sweep on cells may take this many times the arithmetic of filling, for its better model.
DEAREST_CELL = 15
#: Where a pass is slow, so many cells are always gathered, and more if most are missing.
FEW_CELLS = 1 << 20
#: The share of the machine's memory that gathered cells may take.
CELL_MEMORY = 0.25

# Filling the gaps

#: The first start saw crude guesses in the gaps. After these sweeps it is made again.
FRESH_STARTS = (3, 15, 40)
#: The share of the error that such a start must remove. Less is mostly fitted noise.
FRESH_START_GAIN = 0.005

#: The most updates of the rows of new samples, which only non-negative ones come near.
ROW_UPDATES = 200

# Ranks from an error bound

#: The first guess. Up to these, a pass costs little more than at rank one.
FIRST_CORE, FIRST_RANK = 1 << 15, 26
#: With no longer mode, exact spectra cost less than the first guess.
SHORT_MODE = 256
#: In units of epsilon: how far rounding moves a difference of squared norms, and a model.
LOSS_ROUNDING, MODEL_ROUNDING = 64, 8
#: Along a longer mode, the rounding of a sum of like values grows with its length.
LONG_SUM = 20_000
#: A difference of norms is trusted if the bound allows this many times its rounding.
PRECISE = 50
#: The most that is formed for sparse data, as a core or to measure a tiny residual: 537 MB.
SPARSE_DENSE_ENTRIES = 1 << 26
#: A sketch with this many columns per row shows the spectrum above its own noise.
WIDE_SKETCH = 16
#: A fall by this factor between two eigenvalues is taken for the end of the signal. Cutting there
#: halves the time on 150^3 with 10% noise.
SPECTRAL_GAP = 10
#: HOOI on a larger core costs more than a pass, and gains little at such ranks.
POLISHED_CORE = 1 << 21
#: A stream's estimate is noisy. Each try loses at least a tenth less, and then its full rank stays.
STREAM_TRIALS = 20

# Tensor trains

#: The sketch's rows for each basis vector. With 10% noise, three passes then suffice.
TRAIN_BUCKETS = 32
#: An entry of the thin product takes so many times the work of an entry of the sketch.
THIN_COST = 4
#: In memory, projections pay while they hold at most this share of the data.
TRAIN_SHARE = 1 / 3
#: Two more passes are made if they are expected to gain this much.
TRAIN_GAIN = 2e-3
#: Subspace iteration on a large unfolding takes about so many steps, until one gains this little.
TRAIN_STEPS, TRAIN_STEP_GAIN = 6, 2e-4
#: The first guess under an error bound.
FIRST_TRAIN_RANK = 26

# Streams

#: Beyond this the recovery warns. A hashed basis of sound sizes has a condition number near 3.
MAX_CONDITION = 100
#: It also warns at this many times the error that its sketches promise.
FAR_WORSE = 3
#: The recovery carries as many spare vectors as the rank, up to this. Half as many left up to 1.4%
#: more error on seven real tensors. With no limit, Indian Pines at rank 35 took four times as long
#: as a core from its own sketch alone.
MAX_SPARE_VECTORS = 20
#: Steps of conjugate gradients on the core. Ten gained 1.3% on Kinetic, and 0.1% at most on six
#: other real tensors.
JOINT_CORE_STEPS = 5
#: A factor sketch's mode with more buckets gets one weight, not a matrix, whose cost is cubic.
#: One weight everywhere left 4% more error on Kinetic, and under 0.5% on six other real tensors.
MAX_WHITENED_BUCKETS = 128
#: A hashed factor sketch needs this many columns per basis vector. With fewer, which only a tight
#: max_bytes gives, the joint fit lay up to a quarter further from a clean synthetic tensor.
MIN_COLUMNS_PER_VECTOR = 4
