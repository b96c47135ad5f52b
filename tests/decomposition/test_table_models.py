"""The decompositions and tensorly-viz on what ``read_table`` gives."""

import numpy as np
import pandas as pd
import pytest
import sparse
import tensorly as tl

import tensorly_hcs as hcs
from tensorly_hcs import decomposition as models

SHAPE, DIMS = (9, 8, 7), ["who", "what", "when"]
FACTORS = [np.random.default_rng(size).random((size, 2)) for size in SHAPE]
DENSE = tl.cp_to_tensor((None, FACTORS))
IS_LISTED = np.random.default_rng(0).random(SHAPE) < 0.8


def labelled(absent, dtype=float):
    index = pd.MultiIndex.from_product([list("abcdefghi"), range(8), range(2001, 2008)], names=DIMS)
    frame = pd.DataFrame({"value": DENSE.ravel().astype(dtype)}, index)
    rows = frame if absent == "zero" else frame[IS_LISTED.ravel()]
    return hcs.read_table(rows.sample(frac=1, random_state=0), DIMS, "value", absent=absent)


both = pytest.mark.parametrize("absent", ["zero", "missing"])


@both
@pytest.mark.parametrize(
    "name",
    [
        "tucker",
        "parafac",
        "non_negative_parafac",
        "non_negative_parafac_hals",
        "non_negative_tucker",
        "non_negative_tucker_hals",
        "Tucker",
        "CP",
        "CP_NN",
        "CP_NN_HALS",
    ],
)
def test_models_predict_the_cells_that_were_left_out(name, absent):
    tensor, fit = labelled(absent), getattr(models, name)
    is_class = isinstance(fit, type)
    model = (
        fit(2, random_state=0).fit_transform(tensor) if is_class else fit(tensor, 2, random_state=0)
    )
    np.testing.assert_allclose(
        hcs.predict(model, np.argwhere(~IS_LISTED)), DENSE[~IS_LISTED], atol=0.03
    )


@both
def test_partial_tucker_and_rank_sweep(absent):
    tensor = labelled(absent)
    (core, factors), _ = models.partial_tucker(tensor, [2, 2], modes=[0, 1], random_state=0)
    np.testing.assert_allclose(tl.tenalg.multi_mode_dot(core, factors, [0, 1]), DENSE, atol=0.03)
    errors = models.rank_sweep(tensor, [1, 2], random_state=0).errors
    assert errors[1, 0] < 0.01 < errors[0, 0]


def test_tensor_train_needs_all_cells():
    for fit in lambda x: models.tensor_train(x, 2), models.TensorTrain(2).fit_transform:
        np.testing.assert_allclose(tl.tt_to_tensor(fit(labelled("zero"))), DENSE, atol=1e-6)
        with pytest.raises(ValueError, match="needs all cells"):
            fit(labelled("missing"))


def test_non_negative_tucker_fills_listed_cells_as_it_does_a_masked_tensor():
    weights = np.random.default_rng(1).uniform(0.5, 1, SHAPE)
    options = {"rank": 2, "n_iter_max": 5, "random_state": 0}
    found = models.non_negative_tucker(labelled("missing"), mask=weights, **options)
    expected = models.non_negative_tucker(DENSE, mask=weights * IS_LISTED, **options)
    np.testing.assert_allclose(found.to_tensor(), expected.to_tensor(), atol=1e-8)
    single = models.non_negative_tucker(labelled("missing", np.float32), **options)
    assert single.core.dtype == np.float32
    huge = sparse.COO(np.tile(np.arange(1000), (5, 1)), 1.0, (1000,) * 5, fill_value=np.nan)
    with pytest.raises(MemoryError, match=r"fills the gaps.* Use tucker"):
        models.non_negative_tucker(huge, 2)


@both
def test_tensorly_viz_labels_and_plots_the_factors(absent):
    pytest.importorskip("matplotlib").use("agg")
    tlviz, plt = pytest.importorskip("tlviz"), pytest.importorskip("matplotlib.pyplot")
    tensor = labelled(absent)
    model = tlviz.postprocessing.postprocess(models.parafac(tensor, 2, random_state=0))
    model = tlviz.postprocessing.label_cp_tensor(model, tensor)
    rebuilt = tlviz.utils.cp_to_tensor(model)
    assert float(rebuilt.sel(who="c", what=5, when=2002)) == pytest.approx(DENSE[2, 5, 1], abs=0.01)
    figure, axes = tlviz.visualisation.components_plot(model)
    plt.close(figure)
    assert [axis.get_xlabel() for axis in axes] == DIMS
