# Everyday commands. Each installs the R packages it lacks, and keeps its output under out/.
#
#   make demo      fit a space-time model to real data; the map goes to out/demo
#   make test      the Rust tests, then the R tests
#   make install   install into your R library (make local: into out/library, as the other commands do)
#   make check     R CMD build and R CMD check; pass options in CHECK_FLAGS
#   make lint      rustfmt, clippy, cargo check and lintr
#   make docs      regenerate man/ and NAMESPACE
#   make clean     remove all build output

# A cold build takes minutes, so every command shares one target directory. Its path must be absolute, because
# cargo runs from several folders.
target_dir := $(or $(CARGO_TARGET_DIR),out/target)
override CARGO_TARGET_DIR := $(if $(filter /%,$(firstword $(target_dir))),,$(CURDIR)/)$(target_dir)
export CARGO_TARGET_DIR
export PATH := $(or $(CARGO_HOME),$(HOME)/.cargo)/bin:$(PATH)
MAKEFLAGS += --no-print-directory

# R CMD gives cargo the environment of an install; otherwise extendr is rebuilt at every switch between the two.
CARGO = cd src/rust && R CMD cargo
CARGO_FLAGS = --workspace --release --locked
RSCRIPT = R_LIBS="$$PWD/out/library$${R_LIBS:+:$$R_LIBS}" Rscript

.PHONY: demo test test-rust test-r install local check lint lint-format lint-clippy lint-compile lint-r docs deps clean
.NOTPARALLEL:

demo: local
	mkdir -p out/demo
	$(RSCRIPT) inst/examples/flu.R out/demo

test: test-rust test-r

test-rust: deps
	$(CARGO) test $(CARGO_FLAGS) --no-fail-fast

test-r: local
	NOT_CRAN=true $(RSCRIPT) tools/test.R

install: deps
	R CMD INSTALL .

local: deps
	mkdir -p out/library
	R CMD INSTALL --library=out/library .

check: deps
	Rscript tools/check.R out/check $(CHECK_FLAGS)

lint: lint-format lint-clippy lint-compile lint-r

lint-format:
	cd src/rust && cargo fmt --all --check

lint-clippy: deps
	$(CARGO) clippy $(CARGO_FLAGS) --all-targets -- -D warnings

lint-compile: deps
	$(CARGO) check $(CARGO_FLAGS)

lint-r: local
	@sh tools/deps.sh lintr
	$(RSCRIPT) tools/lint.R

docs:
	@sh tools/deps.sh roxygen2
	Rscript -e 'roxygen2::roxygenise()'

deps:
	@sh tools/deps.sh

clean:
	sh cleanup
	rm -rf out src/*.o src/*.so src/*.dll src/rust/target
