#!/bin/sh
# Ranks the example, stores it, asks for a median, and deletes it again.
set -eu
url=${DEPTHRANK_URL:-http://127.0.0.1:8080}
digits=$(dirname "$0")/digits.csv
call() { curl --silent --show-error --fail-with-body "$@"; }

call "$url/v1/rank?label_column=label&top=1&bottom=1" --data-binary "@$digits" -H 'Accept: text/csv'
call "$url/v1/datasets/example-digits?label_column=label" --upload-file "$digits"
call "$url/v1/datasets/example-digits/medians?label=7"
call "$url/v1/datasets/example-digits" -X DELETE
