# Runs a command with an environment's programs, mpirun among them, first on PATH.
REAL := PATH="$$PWD/.venv/real/bin:$$PATH"
COMPLEX := PATH="$$PWD/.venv/complex/bin:$$PATH"
# Idle BLAS threads spin, and by default glibc hands each large array back to the system, which must
# then clear its pages again. Both waste the tests' two cores.
FRUGAL := OPENBLAS_NUM_THREADS=1 MALLOC_MMAP_THRESHOLD_=1000000000 MALLOC_TRIM_THRESHOLD_=1000000000
PYTEST := $(FRUGAL) pytest -n 2 --dist loadfile

.PHONY: help demo test long soak lint lab tour bench real complex lock clean
.NOTPARALLEL:

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z]+:.*## / { printf "make %-8s %s\n", $$1, $$2 }' Makefile

demo: real ## Solve the L-shape
	$(REAL) rtpost solve l-shape --count 3 --tol 1e-8

test: lint ## Run the linters, then the quick tests of the real and the complex build
	@scripts/setup.sh complex dev
	@# The tests start Python hundreds of times, and PYTHONDONTWRITEBYTECODE may be set.
	@$(REAL) python -m compileall -q rtpost rtpost_checker
	$(REAL) $(PYTEST) -m "not long"
	$(COMPLEX) $(PYTEST) -m "complex_build and not long"

long: ## Run the slow tests, which `make test` leaves out
	@scripts/setup.sh real dev
	@scripts/setup.sh complex dev
	$(REAL) $(PYTEST) -m long
	$(COMPLEX) $(PYTEST) -m "complex_build and long"

soak: real complex ## Check 13,800 seeded problems against references; SOAK="..." passes options
	$(REAL) PYTHONPATH="tests$${PYTHONPATH:+:$$PYTHONPATH}" python -m soak $(SOAK)
	$(COMPLEX) PYTHONPATH="tests$${PYTHONPATH:+:$$PYTHONPATH}" python -m soak --only-complex $(SOAK)

lint: ## Check style, formatting and types
	@scripts/setup.sh real dev
	$(REAL) ruff check .
	$(REAL) ruff format --check .
	$(REAL) mypy rtpost rtpost_checker rtpost_command.py

lab: ## Open the tour in JupyterLab; LAB="..." passes options
	@scripts/setup.sh real lab
	$(REAL) jupyter lab demos/tour.ipynb $(if $(filter 0,$(shell id -u)),--allow-root) $(LAB)

tour: ## Renew the outputs that are stored in the tour
	@scripts/setup.sh real dev
	$(REAL) python scripts/run-tour.py

bench: real complex ## Run the benchmarks beside NGSolve; BENCH="..." passes options
	@scripts/setup.sh peers
	$(REAL) python benchmarks/run.py --peer-python .venv/peers/bin/python $(BENCH)

real: ## Set up .venv/real, for real coefficients
	@scripts/setup.sh real

complex: ## Set up .venv/complex, for complex coefficients
	@scripts/setup.sh complex

lock: ## Rewrite requirements/ from pyproject.toml; LOCK=--upgrade takes new releases
	@scripts/setup.sh real dev
	$(REAL) scripts/lock.sh $(LOCK)

clean: ## Remove the environments, caches and build products
	rm -rf .venv build dist rtpost.egg-info .mypy_cache .pytest_cache .ruff_cache
	find . -name __pycache__ -type d -prune -exec rm -rf {} +
