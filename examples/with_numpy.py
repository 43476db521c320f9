"""Finds the median and the three most outlying rows of an array."""

import io
import os

import numpy as np
import requests

URL = os.environ.get("DEPTHRANK_URL", "http://127.0.0.1:8080")

points = np.random.default_rng(0).normal(size=(5000, 3))
points[42] = [9, 9, 9]

body = io.BytesIO()
np.save(body, points)
response = requests.post(f"{URL}/v1/rank", params={"bottom": 3}, data=body.getvalue(), timeout=600)
response.raise_for_status()

[ranking] = response.json()["rankings"]
print("median:", points[ranking["median"]["id"]].round(2))
print("most outlying:", [point["id"] for point in reversed(ranking["points"])])
