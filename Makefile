# Each target makes the environments that it needs, from the DOLFINx wheels.
#
#   make demo        reduce the thermal block (ARGS=--paper for the paper's size)
#   make test        run every check (ARGS goes to pytest); make lint runs the static ones
#   make quick       the static checks and the fast tests, for use between edits
#   make benchmark   measure speed and memory (SIZE=quick or SIZE=full)
#   make clean       remove the environments and their caches
#
# PYTHON=/path/to/python chooses the interpreter; it must be 3.12 or newer.

SIZE ?= quick
# Nothing is compiled at installation, so Python must keep what it compiles on import.
unexport PYTHONDONTWRITEBYTECODE
REAL := $(CURDIR)/.venv-real/bin

.PHONY: demo test quick lint benchmark clean
.NOTPARALLEL:

demo:
	@scripts/environment.sh real demo
	"$(REAL)/python" demos/thermal_block.py $(ARGS)

test quick:
	@scripts/environment.sh complex dev & $(MAKE) --no-print-directory lint; \
		status=$$?; wait $$! && exit $$status
	@scripts/test.sh $(if $(filter quick,$@),--quick) $(ARGS)

lint:
	@scripts/environment.sh real dev
	"$(REAL)/ruff" check .
	"$(REAL)/ruff" format --check .
	"$(REAL)/mypy"
	"$(REAL)/lint-imports" --no-logo

benchmark:
	@scripts/environment.sh real benchmark
	@scripts/environment.sh complex benchmark
	"$(REAL)/python" benchmarks/run.py --size $(SIZE) $(ARGS)

clean:
	rm -rf .venv-real .venv-complex
