# Each target first finds or creates an environment; see scripts/with-environment.
RUN = bash scripts/with-environment

.PHONY: demo complex docs pictures search lint benchmark
.PHONY: test test-slow test-all test-complex test-lossy test-ranks test-install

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

# Runs the tests in the paths $(2), or all, that match the markers $(1) if any are given. Most run two
# at a time. Those that start several processes follow one by one, and find their forms compiled.
define run-tests
$(RUN) python -m pytest -n 2 --dist worksteal -m "not both_cores $(if $(1),and $(1))" $(2)
$(RUN) python -m pytest -m "both_cores $(if $(1),and $(1))" $(2)
endef

# The quick tests. They reach every call, on one rank and on two. See tests/README.md.
test:
	$(call run-tests,not slow)

# All the other tests.
test-slow:
	$(call run-tests,slow)

test-all:
	$(MAKE) test
	$(MAKE) test-slow

# All tests on a complex PETSc build, which needs an environment of its own.
test-complex:
	SCALAR=complex $(MAKE) test-all

# The part of test-complex whose problems have complex data.
LOSSY = $(addprefix tests/,adaptive equation fine meshes outputs sweep tiling) \
	tests/demos/test_photonics.py \
	$(patsubst %,tests/lod/test_%.py,forms kernels loads offsets outputs periodic_spaces warnings)
test-lossy: export SCALAR = complex
test-lossy:
	$(call run-tests,,$(LOSSY))

# Nearly all tests on 2 ranks, and not only those marked `parallel`. For changes to parallel code.
test-ranks:
	for folder in adaptive analysis equation fine lod meshes outputs sweep tiling; do \
		$(RUN) mpirun -n 2 python -m mpi4py -m pytest -qx -p no:cacheprovider \
			-m "not both_cores" tests/$$folder || exit 1; \
	done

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
