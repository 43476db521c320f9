"""Brings neighbours from a search of your own, which may be sharded or run on a GPU."""

import io
import os

import faiss
import numpy as np
import requests

URL = os.environ.get("DEPTHRANK_URL", "http://127.0.0.1:8080")

points = np.random.default_rng(0).standard_normal((10_000, 16), np.float32)
points[42] = 9
index = faiss.index_factory(16, "HNSW32")
index.add(points)
# One more than k, since a point finds itself. Faiss returns squared distances, which rounding can make negative.
squared, indices = index.search(points, 11)

files = {"indices": io.BytesIO(), "distances": io.BytesIO()}
np.save(files["indices"], indices.astype(np.int32))
np.save(files["distances"], np.sqrt(squared.clip(0)))
parts = {name: file.getvalue() for name, file in files.items()}
response = requests.post(f"{URL}/v1/rank", params={"k": 10, "bottom": 1}, files=parts, timeout=600)
response.raise_for_status()
print("most outlying:", [point["id"] for point in response.json()["rankings"][0]["points"]])
