"""Adds each row's depth within its class to a data frame."""

import io
import os
from pathlib import Path

import pandas as pd
import requests

URL = os.environ.get("DEPTHRANK_URL", "http://127.0.0.1:8080")

frame = pd.read_csv(Path(__file__).with_name("digits.csv"))
response = requests.post(
    f"{URL}/v1/rank",
    params={"label_column": "label"},
    data=frame.to_csv().encode(),  # The index, which is written first, becomes the ids.
    headers={"Accept": "text/csv"},
    timeout=600,
)
response.raise_for_status()

frame["depth"] = pd.read_csv(io.BytesIO(response.content), index_col="id")["depth"]
print("medians:", frame.groupby("label")["depth"].idxmax().to_dict())
