# Each target first sets up what it needs, in $(VENV). See docs/install.md.

RANKS ?= 2
# MPICH would quietly choose a number itself.
$(if $(shell [ "$(RANKS)" -ge 1 ] 2>/dev/null && echo ok),,$(error RANKS must be a positive integer))
# A .venv that somebody else made is left alone.
VENV ?= $(if $(wildcard .venv),$(if $(wildcard .venv/made-by-make),.venv,.venv-make),.venv)

SETUP = @bash scripts/setup "$(VENV)"
# The environment comes first on the path, so that mpiexec is the one that DOLFINx was built for.
RUN = PATH="$$(cd "$(VENV)" && pwd)/bin:$$PATH"

export RANKS
export OPENBLAS_NUM_THREADS ?= 1
export OMP_NUM_THREADS ?= 1
# Open MPI would refuse root, as in a container, and more ranks than cores.
export OMPI_ALLOW_RUN_AS_ROOT ?= 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM ?= 1
export OMPI_MCA_rmaps_base_oversubscribe ?= 1
# Open MPI 6 has renamed this variable of version 5, and prints a banner for the old name.
MAPPING := $(if $(findstring "mapby",$(shell prte_info --all 2>/dev/null)),mapby,rmaps_default_mapping_policy)
export PRTE_MCA_$(MAPPING) ?= :oversubscribe

.PHONY: demo test lint docs pictures demos benchmarks gallery docker test-debian
.NOTPARALLEL:

demo:
	$(SETUP)
	@$(RUN) mpiexec -n $(RANKS) basix-hm convergence --example 1 -m 3

# The tests start Python hundreds of times, so the package is compiled once before.
test: TESTS ?= not slow
test:
	$(SETUP) test gmsh
	@$(RUN) python -m compileall -q basix_hm
	@$(RUN) python -m pytest -n 2 -m "$(TESTS)"

# The same tests on another build of DOLFINx. This needs root, and about 4 GB.
test-debian: CHROOT ?= /var/tmp/basix_hm-debian
test-debian:
	bash scripts/test-on-debian "$(CHROOT)"

lint:
	$(SETUP) lint
	@$(RUN) python -m ruff check .
	@$(RUN) python -m ruff format --check .
	@$(RUN) python -m mypy basix_hm

# Built afresh, so that no warning hides in a page that Sphinx takes for up to date.
docs:
	$(SETUP) docs
	@rm -rf build/docs
	@$(RUN) python -m sphinx --quiet --fail-on-warning --doctree-dir build/docs/trees docs build/docs/html
	@echo "Open build/docs/html/index.html in a browser."

pictures:
	$(SETUP) gmsh
	@$(RUN) python docs/site/pictures.py $(NAMES)

demos:
	$(SETUP) gmsh
	@$(RUN) DEMOS=demos sh docker/run-demos

benchmarks:
	$(SETUP) benchmarks gmsh
	@$(RUN) sh -ec 'for name in run kernels problems error_bars equal_error crystal cahn_hilliard curved coupled; do python benchmarks/$$name.py; done'

gallery:
	$(SETUP)
	@$(RUN) python -c 'from basix_hm.cli.diagram import gallery; gallery().savefig("docs/images/gallery.png")'

# The container runs as the caller, who then owns the results; for root, as user 1000.
docker: OWNER ?= $(patsubst 0:%,1000:1000,$(shell id -u):$(shell id -g))
docker:
	[ -d results ] || { mkdir results && chown $(OWNER) results; }
	OWNER=$(OWNER) docker compose -f docker/compose.yaml run --rm demos
