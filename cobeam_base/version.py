"""The release, and what it is made of. Packaging reads the version from here."""

VERSION = "1.1.0"
INNER_PACKAGES = ("cobeam_maths", "bs_agent", "cobeam_base", "coordinator", "protocol", "scenarios")
