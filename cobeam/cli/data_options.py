"""The flags that say how to read a data file, and those that set what a file does not hold."""

from cobeam.cli.flags import Flags
from scenarios.importing.options import flags

READING = {"Reading the data": flags("reading")}
HOLDING = {"Holding samples back for cobeam verify": flags("holding")}
SETTINGS: dict[str, Flags] = {
    "Settings: one number, or one for each station or user, with commas": {
        "power": (str, "W", "Each station's power limit, W."),
        "power_dbm": (str, "DBM", "The same in dBm."),
        "noise": (str, "W", "Noise power at each user, W."),
        "noise_dbm": (str, "DBM", "The same in dBm."),
        "outage": (str, "SHARE", "Outage target; 0.1 by default."),
        "weights": (str, "LIST", "Priorities; equal by default."),
    },
    "Options": {
        "loading_db": (float, "DB", "Diagonal loading of the cross links, such as -30."),
        "keep_links": (
            int,
            "N",
            "Keep each user's N strongest links, and bound the rest. uma, umi: 64.",
        ),
        "name": (str, "TEXT", "A name for tables and plots."),
    },
}
