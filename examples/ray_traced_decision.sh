#!/bin/sh
# From a ray-traced file to a decision page and a replay.
#
#     sh examples/ray_traced_decision.sh cfr.npy [FOLDER]
#
# cfr.npy is what Sionna RT's Paths.cfr gives, with several time steps; station k serves user k.
# For another producer or another radio, change READ and RADIO.
set -eu
FILE=${1:?name the file of channels}
OUT=${2:-results/ray-traced}
READ="--preset sionna-rt"
RADIO="--power-dbm 30 --noise-dbm -92"
RUN="--utility geometric --link fibre --bandwidth-mhz 20 --in-process"

# Covariances come from the first half of the time. The second half is kept to judge the schemes.
cobeam scenario import "$FILE" $READ $RADIO --hold-out 0.5 --out "$OUT/cells.npz"

# Which scheme delivers most on channels that it has not seen, and at what cost?
cobeam compare "$OUT/cells.npz" --algorithms hub,central-hub,sca,slnr,mrt,tdma $RUN \
    --centre-link ideal --samples "$OUT/cells-held-out.npz" --out "$OUT/decision.json"
cobeam report "$OUT/decision.json" --scenario "$OUT/cells.npz"

# Fixed rates seldom hold as users move. The replay updates the beams and adapts the rates.
cobeam track "$FILE" $READ $RADIO --algorithms hub,sca,mrt,tdma $RUN --out "$OUT/replay.json"
cobeam report "$OUT/replay.json"

echo "Open $OUT/decision.html and $OUT/replay.html."
