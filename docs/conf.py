"""Sphinx's settings. The site's root is the repository's, so that the pages' links work in both."""

import shutil

import marginalstan
from marginalstan import genetics

project = html_title = "marginalstan"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "examples/README.md"]
exclude_patterns = [".*", "build"]
default_role = "code"
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False
html_theme = "furo"
html_static_path = html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False

CONTENTS = {
    "Start": ["tutorial", "recipes", "from-r"],
    "Models": ["models", "formulas", "residuals", "smooths", "related", "files", "genetics", "large-data", "outcomes"],
    "Fits": ["fits", "checking", "reporting", "saving", "command-line", "reference"],
    "Stan": ["templates", "engines"],
    "Background": ["method", "samplers", "glossary", "benchmarks", "../examples/README", "development"],
}
SECTIONS = {
    "Models and fits": ("model", "results", "comparison"),
    "Terms and residuals": ("spec.terms", "spec.smooth", "spec.sigma", "spec.ar1", "spec.unstructured"),
    "Related effects": (
        "spec.gaussian_process",
        "spec.approximate_process",
        "spec.grid",
        "spec.random_walk",
        "spec.known_precision",
        "io.maps",
    ),
    "Multiple membership and curves by level": ("spec.membership", "spec.group_smooth"),
    "Priors": ("spec.priors",),
    "Genetics": ("genetics",),
    "Errors and warnings": ("errors",),
}
"""The reference has each public name under the module that defines it."""
MEMBERS = {"Model": ":members:", "Fit": ":members:", "Genotypes": ":members: select"}
"""The methods of other classes are internal."""


def contents():
    for caption, pages in CONTENTS.items():
        yield "\n".join(["```{toctree}", ":hidden:", f":caption: {caption}", *(f"docs/{p}" for p in pages), "```"])


def reference():
    left = {(module, name): getattr(module, name) for module in (marginalstan, genetics) for name in module.__all__}
    for title, homes in SECTIONS.items():
        yield f"## {title}"
        for home in homes:
            for module, name in [key for key in left if left[key].__module__.startswith(f"marginalstan.{home}")]:
                kind = "class" if isinstance(left.pop((module, name)), type) else "function"
                called = "()" if name in ("Fit", "Genotypes") else ""  # users do not make these themselves
                directive = f".. auto{kind}:: {module.__name__}.{name}{called}"
                yield "\n".join(["```{eval-rst}", directive, f"   {MEMBERS.get(name, '')}", "```"])
    if left:
        raise ValueError(f"SECTIONS has no place for {[name for _, name in left]}.")


def extend(app, page, source):
    if more := {"README": contents, "docs/reference": reference}.get(page):
        source[0] = "\n\n".join([source[0], *more()])


def add_index(app, error):
    if error is None:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", extend)
    app.connect("build-finished", add_index)
