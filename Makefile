# Each target sets up what it needs in .venv. ARGS goes to the demo or to pytest.
PYTHON ?= python3
EXTRAS = test
MARKS = not slow
PY := .venv/bin/python
COMPILED := $(shell find lmbroyden -name '*.pxd' -o -name '*.pyx' -o -name '*.h')
BUILD_INPUTS := pyproject.toml setup.py .ci/constraints.txt $(COMPILED) $(wildcard $(COMPILED:.pxd=.py))
DOCS_EXTRA := import tomllib; project = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
	print(*project["optional-dependencies"]["docs"], sep="\n")

.PHONY: demo test test-all lint docs pictures benchmark
.NOTPARALLEL:

demo: .venv/extra-plot
	$(PY) scripts/compare_policies.py $(ARGS)

# EXTRAS=test,jax also installs JAX, and so runs its tests. MARKS= takes in the slow ones.
test: .venv/extra-$(EXTRAS)
	$(PY) -m pytest -m "$(MARKS)" $(ARGS)

test-all: .venv/extra-bench .venv/scimba
	$(PY) -m pytest --no-skips $(ARGS)

lint: .venv/extra-lint
	$(PY) -m ruff check .
	$(PY) -m ruff format --check .
	$(PY) -m mypy

docs: .venv/docs
	$(PY) -m mkdocs build
	@echo "To read it with its search: $(PY) -m http.server --bind 127.0.0.1 --directory build/site"

pictures: .venv/extra-plot
	$(PY) -m scripts.manual.pictures

# A page of results/ that depends on the clock is measured alone, and the others two at a time.
TIMED = coupled cutest applications verdicts networks ablations overhead constraints speed jax \
	policies paper pinn_torch
COUNTED = posed stopping-rules hosts ase deepxde l1 errors demo
# This one is measured only if PAGES names it. It needs PyTorch and JAX with CUDA.
ON_A_GPU = gpu
PAGES = $(TIMED) $(COUNTED)
ONE_THREAD = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
measure = $(or $(measure-$1),-m scripts.benchmark --fresh --page $1)
measure-ase = -m scripts.relax_ase
measure-constraints = -m scripts.constrained --fresh
measure-deepxde = scripts/deepxde_pinn.py
measure-demo = scripts/compare_policies.py --out results/pictures/convergence_demo.png
measure-errors = -m scripts.compare_errors --write
measure-gpu = -m scripts.gpu_calls
measure-hosts = -m scripts.hosts
measure-jax = -m scripts.jax_peers
measure-l1 = -m scripts.sparse_fits
measure-paper = scripts/reproduce_paper.py
measure-pinn_torch = scripts/pinn_torch.py
measure-policies = -m scripts.policy_costs
measure-speed = -m scripts.whole_calls
measure-stopping-rules = -m scripts.ablate_stopping --sample 25 --write

# PAGES="coupled l1" measures only those. Only jax and gpu get every core, as peers expect.
benchmark: .venv/extra-bench .venv/scimba
	$(if $(filter-out $(TIMED) $(COUNTED) $(ON_A_GPU),$(PAGES)),\
		$(error PAGES must be among: $(TIMED) $(COUNTED) $(ON_A_GPU)))
	$(PY) -m pip install --quiet --no-compile --constraint .ci/constraints.txt botorch deepxde
	$(foreach page,$(filter $(TIMED) $(ON_A_GPU),$(PAGES)),\
		$(if $(filter jax gpu,$(page)),,$(ONE_THREAD)) $(PY) $(call measure,$(page)) &&) true
	printf '%s\n' $(foreach page,$(filter $(COUNTED),$(PAGES)),'$(call measure,$(page))') \
		| $(ONE_THREAD) xargs -r -L 1 -P 2 $(PY)

.venv/bin/pip:
	$(PYTHON) -m venv .venv

# The dense peer. Its optimizer needs only PyTorch, so its many other dependencies are left out.
.venv/scimba: .ci/constraints.txt | .venv/bin/pip
	$(PY) -m pip install --quiet --no-compile --constraint .ci/constraints.txt --no-deps scimba
	@touch $@

# The site is built from the sources, so this installs the docs extra without compiling the package.
.venv/docs: pyproject.toml | .venv/bin/pip
	$(PY) -c '$(DOCS_EXTRA)' >$@.txt
	$(PY) -m pip install --quiet --no-compile --requirement $@.txt
	@touch $@

# Compiles and installs the package, and again when a compiled module's source changes.
.venv/package: $(BUILD_INPUTS) | .venv/bin/pip
	$(PY) -m pip install --quiet --no-compile --constraint .ci/constraints.txt --editable .
	@touch $@

# Asked for by its name, the installed package is kept, so pip adds the extras and compiles nothing.
.venv/extra-%: .venv/package
	$(PY) -m pip install --quiet --no-compile --constraint .ci/constraints.txt "lmbroyden[$*]"
	@touch $@
