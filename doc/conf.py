import logging
import os
import tempfile
import zlib
from pathlib import Path

from sphinx_gallery.sorting import ExplicitOrder

import tensorly_hcs

os.environ.setdefault("MPLBACKEND", "Agg")
# The theme's highlighter turns the root logger up to INFO, which would print every plan.
logging.getLogger("tensorly_hcs").setLevel(logging.WARNING)

project = "tensorly-hcs"
copyright = "The tensorly-hcs developers"
release = tensorly_hcs.__version__
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.intersphinx",
    "sphinx-mathjax-offline",
    "matplotlib.sphinxext.plot_directive",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
html_theme = "furo"
html_title = project
default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
plot_formats = [("png", 130)]
# The tutorial saves a file.
plot_working_directory = tempfile.gettempdir()
plot_html_show_formats = plot_html_show_source_link = False
FIRST_EXAMPLES = [
    "tucker_indian_pines",
    "cp_kinetic",
    "choosing_a_rank",
    "labelled_table",
    "warm_start",
    "switching_backends",
    "tensor_train",
    "filling_gaps",
    "stream",
    "dask",
    "sparse",
    "sketched_forms",
    "sketched_products",
    "polynomial_features",
    "sketched_layer",
    "sketched_gradients",
]
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "auto_examples",
    "ignore_pattern": r"paper_experiments\.py",
    "within_subsection_order": ExplicitOrder(
        [f"plot_{name}.py" for name in FIRST_EXAMPLES] + ["*"]
    ),
    "download_all_examples": False,
    "write_computation_times": False,
}

# What the manual links to in TensorLy's. An inventory of these keeps the build offline.
TENSORLY = {
    "function": [
        "tucker",
        "partial_tucker",
        "parafac",
        "non_negative_parafac",
        "non_negative_tucker",
        "tensor_train",
        "tensor_train_matrix",
    ],
    "class": ["Tucker", "CP", "TensorTrain"],
}


def tensorly_inventory():
    path = Path(__file__).parent / "_build" / "tensorly.inv"
    path.parent.mkdir(exist_ok=True)
    header = (
        "# Sphinx inventory version 2\n# Project: TensorLy\n# Version: stable\n"
        "# The remainder of this file is compressed using zlib.\n"
    )
    lines = [
        f"{full} py:{kind} 1 modules/generated/{full}.html#$ -\n"
        for kind, names in TENSORLY.items()
        for full in (f"tensorly.decomposition.{name}" for name in names)
    ]
    path.write_bytes(header.encode() + zlib.compress("".join(lines).encode()))
    return str(path)


intersphinx_mapping = {"tensorly": ("https://tensorly.org/stable", tensorly_inventory())}


RESULT_CLASSES = ("SketchedTensor", "SketchedTuckerTensor", "SketchedCPTensor", "RankSweep")


def hide_private_constructors(app, what, name, *rest):
    return ("", None) if what == "class" and name.endswith(RESULT_CLASSES) else None


def setup(app):
    app.connect("autodoc-process-signature", hide_private_constructors, priority=100)
