PYTHON ?= python3
BIN := .venv/bin
TENSORLY_TESTS := tensorly.tenalg.tests tensorly.tests.test_cp_tensor \
	tensorly.tests.test_tucker_tensor tensorly.decomposition.tests.test_cp \
	tensorly.decomposition.tests.test_tucker
# Other projects' tests that run under patch_tensorly().
PATCHED_TESTS := tensorly.decomposition.tests.test_cp tensorly.decomposition.tests.test_tucker \
	tensorly.decomposition.tests.test_tt_decomposition \
	tensorly.decomposition.tests.test_constrained_parafac \
	tensorly.decomposition.tests.test_robust_decomposition \
	tensorly.decomposition.tests.test_parafac2 tensorly.decomposition.tests.test_tr_svd
TLTORCH_TESTS := tltorch.factorized_layers tltorch.factorized_tensors
THEIR_PYTEST := $(BIN)/python -m pytest -q -n 2 -c /dev/null -p no:cacheprovider --pyargs
# What also runs without the compiled kernels. Conversions of the input do not depend on them.
PORTABLE_TESTS := tests/sketching/test_sketch.py tests/sources/test_sparse.py \
	tests/decomposition/test_non_negative.py tests/decomposition/test_observed_cells.py \
	-k "not (pytorch or cupy or jax or every_form or every_s or real_ or fractions or made_dense or is_lost)"

.PHONY: demo test test-long lint doc benchmark clean

demo: .venv/installed-examples
	MPLBACKEND=Agg $(BIN)/python examples/plot_tucker_indian_pines.py

# Idle BLAS and OpenMP threads must sleep, or the two workers starve each other.
test test-long: export OPENBLAS_THREAD_TIMEOUT = 4
test test-long: export OMP_WAIT_POLICY = passive
test: .venv/installed-dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not long"

test-long: .venv/installed-dev
	$(BIN)/python -m pytest -q -n 2 -m long
	TENSORLY_HCS_KERNELS=0 $(BIN)/python -m pytest -q -n 2 $(PORTABLE_TESTS)
	$(THEIR_PYTEST) -p tests.hcs_tenalg_plugin $(TENSORLY_TESTS)
	$(THEIR_PYTEST) -p tests.patch_plugin $(PATCHED_TESTS)
	TENSORLY_BACKEND=pytorch $(THEIR_PYTEST) -p tests.patch_plugin $(PATCHED_TESTS) $(TLTORCH_TESTS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

doc: .venv/installed-dev
	$(BIN)/python -m sphinx -q -W doc doc/_build

# The two variables would pin OpenBLAS to a slow kernel, and flatter the ratios.
benchmark: .venv/installed-dev .venv/installed-benchmarks
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks $(ONLY)

clean:
	rm -rf .venv build dist *.egg-info doc/_build doc/auto_examples

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
