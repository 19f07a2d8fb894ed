from cobeam_base.formats import cell as shown  # noqa: F401
