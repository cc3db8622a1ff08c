# Each target installs MPI and libclang if they are missing: for the whole system if it may, or else under `target`.
# MPI=openmpi, mpich, openmpi5, mpich5, intel, intel-abi, mvapich, conda-openmpi or conda-mpich picks one;
# the default is the one on the PATH.
# LAYER=ucx or cm picks one of Open MPI's point-to-point layers instead of ob1.

RANKS ?= 2
FEATURES := --features complex,derive,ndarray,serde
WITH_MPI := .ci/with-mpi
export MPI LAYER

.PHONY: demo run test test-mpi5 loom loom-mutants stress hosts rdma bench lint package no-root

ifdef EXAMPLE
demo: run
else
demo:
	@.ci/demo $(RANKS) $(if $(findstring --mode,$(ARGS)),,--mode compare) $(ARGS)
endif

# make run EXAMPLE=heat RANKS=4 ARGS='--png heat.png'
run:
	@$(WITH_MPI) cargo build --release --example $(EXAMPLE) $(if $(filter transpose,$(EXAMPLE)),--features ndarray)
	@$(WITH_MPI) launch $(RANKS) '"$$CARGO_TARGET_DIR"/release/examples/$(EXAMPLE)' $(ARGS)

# GUARDED_MPI_CHECK=1 make test runs the jobs under the check.
test:
	$(WITH_MPI) 'need_valgrind;' cargo test $(FEATURES) $(ARGS)

test-mpi5:
	$(MAKE) test MPI=openmpi5
	$(MAKE) test MPI=mpich5

loom:
	$(WITH_MPI) cargo test $(FEATURES) --test loom

loom-mutants:
	.ci/loom-mutants

# make stress STRESS_SECONDS=1200 runs for that time, instead of a number of steps.
stress:
	STRESS_STEPS=$${STRESS_STEPS:-100000} STRESS_SEED=$${STRESS_SEED:-$$(date +%s)} \
		$(WITH_MPI) cargo test $(FEATURES) --test mpi stress

hosts:
	.ci/hosts

# make rdma ARGS=--short, or ARGS='--layer ucx rdma:: table'
rdma:
	.ci/rdma $(ARGS)

bench:
	.ci/bench $(ARGS)

lint:
	cargo fmt --check
	$(WITH_MPI) cargo clippy --all-targets $(FEATURES) -- -D warnings
	$(WITH_MPI) cargo check
	RUSTDOCFLAGS=-Dwarnings $(WITH_MPI) cargo doc --no-deps $(FEATURES)

package:
	.ci/package

# `make demo` and `make test` as an ordinary user with no MPI. ARGS='--test mpi' goes to the latter.
no-root:
	.ci/no-root '$(ARGS)'
