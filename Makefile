# Everyday commands. Each installs the R packages it lacks, and keeps its output under out/.
#
#   make demo      fit a space-time model to real data; the map goes to out/demo
#   make test      the Rust tests, then the R tests
#   make install   install into your R library (make local: into out/library, as the other commands do)
#   make check     R CMD build and R CMD check; pass options in CHECK_FLAGS
#   make dist      a source tarball in out/dist that installs with no network (make check-dist: check it as CRAN does)
#   make lint      rustfmt, clippy, cargo check, cargo doc and lintr
#   make docs      regenerate man/ and NAMESPACE
#   make site      the pkgdown site, in out/site
#   make interface record the exported interface, which the tests then hold fixed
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

.PHONY: demo test test-rust test-r install local check dist check-dist docs site interface deps clean
.PHONY: lint lint-format lint-clippy lint-compile lint-doc lint-r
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
	Rscript tools/build.R out/check $(BUILD_FLAGS)
	Rscript tools/check.R out/check $(CHECK_FLAGS)

dist:
	@sh tools/deps.sh jsonlite
	Rscript tools/build.R out/dist --vendor $(BUILD_FLAGS)

# A cold build, as a user's is.
check-dist: dist
	CARGO_TARGET_DIR= Rscript tools/check.R out/dist --as-cran $(CHECK_FLAGS)

lint: lint-format lint-clippy lint-compile lint-doc lint-r

lint-format:
	cd src/rust && cargo fmt --all --check

lint-clippy: deps
	$(CARGO) clippy $(CARGO_FLAGS) --all-targets -- -D warnings

lint-compile: deps
	$(CARGO) check $(CARGO_FLAGS)

lint-doc: deps
	export RUSTDOCFLAGS="-D warnings" && $(CARGO) doc $(CARGO_FLAGS) --no-deps

lint-r: local
	@sh tools/deps.sh lintr
	$(RSCRIPT) tools/lint.R

docs:
	@sh tools/deps.sh roxygen2
	Rscript -e 'roxygen2::roxygenise()'

site: local
	@sh tools/deps.sh pkgdown
	$(RSCRIPT) -e 'pkgdown::build_site(install = FALSE, preview = FALSE)'

interface: local
	$(RSCRIPT) tools/interface.R

deps:
	@sh tools/deps.sh

clean:
	sh cleanup
	rm -rf out src/*.o src/*.so src/*.dll src/rust/target
