# Each target first finds or creates an environment; see scripts/with-environment.
RUN = bash scripts/with-environment

.PHONY: demo complex docs pictures test test-slow test-ranks test-complex test-lossy test-install search lint benchmark

demo:
	@$(RUN) mpirun -n 2 python demos/demo_flat_interface.py --brief

# Sets up the complex build, which lossy materials need, and says where it is.
complex:
	@SCALAR=complex $(RUN) python -c 'import sys; print("The complex build is in", sys.prefix)'

# The site, with warnings as errors. It is built afresh, so that no cached page hides one.
docs:
	rm -rf build/html build/doctrees
	EXTRAS=docs $(RUN) python -m sphinx -q -W -c docs -d build/doctrees . build/html
	@echo "The site is build/html/index.html"

# Draws the committed pictures of the tutorials and of the moments again.
pictures:
	$(RUN) bash scripts/draw-pictures

# The tests of one process run two at a time, and then those that start mpirun one by one.
test:
	$(RUN) python -m pytest -n 2 --dist worksteal -m "not both_cores"
	$(RUN) python -m pytest -m "both_cores and not thorough and not slow"

# The sample on 3 ranks, the tutorials on 2, and the short test for leaks.
test-slow:
	$(RUN) python -m pytest -m slow

# All collective tests again on 2 ranks, the reference values on 3, and the long tests for leaks.
test-ranks:
	$(RUN) python -m pytest -m thorough

# On a complex PETSc build, which needs an environment of its own.
test-complex:
	SCALAR=complex $(MAKE) test

# The tests that have complex data, on that build.
test-lossy:
	SCALAR=complex $(RUN) python -m pytest -n 2 --dist worksteal -m "not both_cores" \
		tests/demos/test_photonics.py tests/equation tests/fine tests/sweep tests/adaptive \
		tests/tiling $(foreach name,forms kernels loads,tests/lod/test_$(name).py)
	SCALAR=complex $(RUN) python -m pytest -m both_cores tests/demos/test_photonics.py

# Installs a wheel and a git URL of the last commit into new environments.
test-install:
	$(RUN) bash scripts/test-install

# Draws problems, and looks for a wrong answer without a warning. For OPTIONS see docs/search.md.
search:
	OPENBLAS_NUM_THREADS=1 $(RUN) python -m search $(OPTIONS)

lint:
	EXTRAS=lint $(RUN) sh -c 'python -m ruff check . && python -m ruff format --check . && python -m mypy'

benchmark:
	$(RUN) python -m benchmarks.speed.default_calls
	$(RUN) python -m benchmarks.speed.paper_method $(if $(GRIDLOD),--gridlod "$(GRIDLOD)")
	$(RUN) python -m benchmarks.speed.kernels
	$(RUN) python -m benchmarks.speed.tilings
	$(RUN) python -m benchmarks.accuracy.tilings
	SCALAR=complex $(RUN) python -m benchmarks.speed.default_calls --only cube
	SCALAR=complex $(RUN) python -m benchmarks.speed.sweeps
	SCALAR=complex $(RUN) python -m benchmarks.speed.refinement
	SCALAR=complex $(RUN) python -m benchmarks.speed.maxwell
	SCALAR=complex $(RUN) python -m benchmarks.accuracy.refinement
	SCALAR=complex $(RUN) python -m benchmarks.accuracy.tilings
	SCALAR=complex $(RUN) python -m benchmarks.accuracy.edge_elements
