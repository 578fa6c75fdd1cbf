from qutip_igrape import __version__

project = "qutip-igrape"
release = __version__
copyright = "2026, the qutip-igrape developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "figures"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 2
autodoc_member_order = "bysource"
autodoc_typehints = "none"
html_theme_options = {"page_width": "1100px"}

# `make notebooks` stores the outputs, and the tests run each notebook again.
nb_execution_mode = "off"
