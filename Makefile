PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
IMAGE ?= localhost/voltvar

.PHONY: install demo test lint campaign pins image image-base

install: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable '.[dev]'
	@# Compiles the kernels once, which the demo's first minute or every test worker would otherwise do.
	$(BIN)/voltvar simulate config/demo/site.yaml --step 3600 > /dev/null 2>&1 || true
	touch $@

demo: $(READY)
	$(BIN)/voltvar demo $(ARGS)

# One worker more than two cores need, since many tests wait for real timers.
test: $(READY)
	$(BIN)/pytest --numprocesses 3 --dist loadgroup $(ARGS)

campaign: $(READY)
	$(BIN)/python benchmarks/fault_campaign.py $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/hadolint Dockerfile
	GRAFANA_PASSWORD=unused $(BIN)/docker-compose --file config/compose/compose.yaml config --quiet

image:
	buildah build --isolation chroot --format docker $(if $(BASE),--build-arg BASE=$(BASE)) --tag $(IMAGE) $(ARGS) .

image-base:
	config/image-base.sh $(IMAGE)-base

pins:
	$(BIN)/pip freeze --exclude-editable > constraints.txt
