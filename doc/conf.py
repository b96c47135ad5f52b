import os

import tensorly_hcs

os.environ.setdefault("MPLBACKEND", "Agg")

project = "tensorly-hcs"
release = tensorly_hcs.__version__
extensions = ["sphinx.ext.autodoc", "numpydoc", "sphinx_gallery.gen_gallery"]
exclude_patterns = ["_build"]
html_theme = "furo"
default_role = "code"
autodoc_typehints = "none"
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "auto_examples",
    "ignore_pattern": r"paper_experiments\.py",
    "download_all_examples": False,
}
