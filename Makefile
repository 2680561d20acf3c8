# Needs Python 3.10 or later and Rust. Everything else is installed into .venv.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
# maturin, cargo and PyO3 must all see the same interpreter, or they rebuild each other's work.
export VIRTUAL_ENV := $(CURDIR)/.venv
export PATH := $(BIN):$(PATH)
export PYO3_BUILD_EXTENSION_MODULE := 1

.PHONY: demo test test-torch lint docs build wheel

demo: build
	$(BIN)/conewton experiment circular --size 1000

# The same packages as maturin builds, so that cargo reuses its dependencies.
test: .venv/test-tools build
	cargo test --release --workspace --exclude conewton-benches
	$(BIN)/pytest -q -n 2

# PyTorch gets an environment of its own. The abi3 module that `build` made serves there too.
test-torch: .venv/torch-tools build
	.venv/torch/bin/python -c "import torch"
	PYTHONPATH=python .venv/torch/bin/python -m pytest -q tests/layers

lint: .venv/test-tools
	cargo fmt --check
	cargo clippy --release --workspace --all-targets -- -D warnings
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

# The interface's pages import the package, bridges and all.
docs: .venv/test-tools build
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs target/docs

build: .venv/build-tools
	$(BIN)/maturin develop --release

wheel: .venv/build-tools
	$(BIN)/maturin build --release --out dist

.venv/build-tools:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --upgrade "pip>=25.1" "maturin>=1.9.4,<2"
	touch $@

.venv/test-tools: pyproject.toml .venv/build-tools
	$(BIN)/pip install --quiet --no-compile --group test --group lint --group docs
	touch $@

# conda-forge's build for the CPU is a fraction of the size of PyPI's, which comes with CUDA.
.venv/torch-tools: .venv/build-tools
	if command -v micromamba; then \
		micromamba create --quiet --yes --prefix $(CURDIR)/.venv/torch --channel conda-forge python=3.11 pip pytorch-cpu; \
	else \
		$(PYTHON) -m venv .venv/torch && .venv/torch/bin/pip install --quiet torch; \
	fi
	.venv/torch/bin/python -m pip install --quiet --no-compile matplotlib pytest scipy tqdm
	touch $@
