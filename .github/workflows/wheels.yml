# Builds the wheels for Linux, macOS and Windows, and tries each.
#
# NOT YET RUN. Only the wheel for Linux on x86-64 has been built, by checks/test_wheel.py.
name: Wheels

on:
  workflow_dispatch:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  wheel:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, ubuntu-24.04-arm, macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: PyO3/maturin-action@v1
        with:
          rust-toolchain: "1.95"
          manylinux: "2_28"
          args: --release --out dist
      - name: Rank the digits
        shell: bash
        run: |
          pip install dist/*.whl
          python -c "import depthrank; assert len(depthrank.Client().rank('examples/digits.csv').medians) == 10"
      - name: Store, change and delete a dataset
        shell: python
        run: |
          import depthrank

          with depthrank.Client(store="new/store") as client:
              dataset = client.put("digits", "examples/digits.csv")
              assert dataset.remove([0, 1])["deleted"] == 2
          with depthrank.Client(store="new/store") as client:
              assert client.dataset("digits").describe()["graph"]["points"] == 1795
              client.dataset("digits").delete()
              assert client.datasets() == []
      - uses: actions/upload-artifact@v4
        with:
          name: wheel-${{ matrix.os }}
          path: dist/*.whl
