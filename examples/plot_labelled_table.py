"""
From a long table to labelled components
========================================

The COVID-19 serology data measures how the antibodies in 438 blood samples bind to 6 antigens and
11 receptors. We write it as a laboratory would keep it, with one row per measurement.
"""

import matplotlib.pyplot as plt
import pandas as pd
import tlviz
from tensorly.datasets import load_covid19_serology

import tensorly_hcs as hcs
from tensorly_hcs.decomposition import parafac

serology = load_covid19_serology()
modes = ["status", "antigen", "receptor"]
index = pd.MultiIndex.from_product(serology.ticks, names=modes)
table = pd.DataFrame({"binding": serology.tensor.ravel()}, index).reset_index()
print(table.head())

# %%
# A sample's label is the status of its patient, which many samples share. With
# ``absent="missing"``, the rows of one cell are averaged.

tensor = hcs.read_table(table, modes, "binding", absent="missing")
print(dict(tensor.sizes))

# %%
# tensorly-viz puts the tensor's labels on the factors, and from there on the axes.

model = tlviz.postprocessing.postprocess(parafac(tensor, 2, random_state=0))
labelled = tlviz.postprocessing.label_cp_tensor(model, tensor)
figure, axes = plt.subplots(1, 3, figsize=(10, 3.5), layout="constrained")
for axis, factor in zip(axes, labelled[1], strict=True):
    factor.rename(columns=lambda k: f"component {k + 1}").plot.bar(ax=axis, legend=axis is axes[0])
axes[0].set_ylabel("loading")
plt.show()
