#!/bin/sh
# The monthly run on a growing cohort: fit it, compare with last month, and keep the factors' names.
#
#     sh monthly.sh 2030-02 counts.csv samples.csv
#
# After the first month, name the factors once: rulenmf name runs/2030-01 0=APOBEC 3=HRD
set -eu
month=$1 table=$2 sheet=$3

previous=
for result in runs/*/result.json; do
    folder=$(dirname "$result")
    if [ -f "$result" ] && expr "$folder" \< "runs/$month" >/dev/null; then previous=$folder; fi
done

rulenmf run "$table" --samples "$sheet" --local --out "runs/$month" --overwrite
if [ -n "$previous" ]; then
    rulenmf compare "$previous" "runs/$month" --carry-names --out "runs/$month/comparison" --overwrite
fi
